$schema: https://json-schema.org/draft/2020-12/schema
description: >-
  The workflow's settings. Before any job runs, the package also checks each fit's options and each
  simulation's, as `ovb fit` and `ovb simulate` do.
type: object
additionalProperties: false
required:
  [results, data, tracking, recipes, example1, example2, example3, example4, fertility, ablations,
   calibration, patch, study, benchmarks, knee]

$defs:
  count: {type: integer, minimum: 1}
  folder: {type: string, pattern: "^[^{}]+$"}
  name: {type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9_.-]*$"}
  simulation:
    description: Options of `ovb simulate`. The experiment sets the model.
    type: object
    propertyNames: {not: {const: model}}
  fit:
    description: >-
      Any options of `ovb fit --config`. Those named here are the ones that most studies need; the package
      checks them all.
    type: object
    required: [model]
    propertyNames: {not: {enum: [resume, track, threads]}}
    properties:
      model: {type: string}
      formula: {type: [string, number, "null"], description: "Terms of which each subject has its own."}
      fixed: {type: [string, number, array, "null"], description: Terms that all subjects share.}
      reference: {type: [string, integer, "null"], description: The group that the others are compared with.}
      plain: {type: boolean, description: The paper's model.}
      common_space: {type: boolean, description: A location is the same place in every subject.}
      graph: {type: [string, "null"], description: A file of the units' neighbours.}
      join: {type: [string, array, "null"], description: Tables with more columns.}
      nested_in: {type: [string, "null"], description: Subjects that share this column's value are not independent.}
      contrast: {type: [string, array, "null"], description: More rows of effects.csv.}
      outliers: {enum: [auto, keep]}
      patterns: {type: [integer, string, "null"], description: "How many patterns to learn, or `auto`."}
      map_terms: {type: [string, array, "null"], description: The terms that get maps.}
      tfce: {type: boolean, description: Threshold-free cluster enhancement of the maps.}
      columns: {type: object, description: "Our name for a column: the file's."}
      missing: {type: [array, string, number, "null"], description: More codes for a missing value.}
      times: {type: [object, string], description: The times of visit labels.}
      time_origin: {description: "`study`, `subject`, a number or a date."}
  schedule:
    type: object
    additionalProperties: false
    required: [chains, iterations, burn_in, thin]
    properties:
      chains: {$ref: "#/$defs/count"}
      iterations: {$ref: "#/$defs/count"}
      burn_in: {type: integer, minimum: 0}
      thin: {$ref: "#/$defs/count"}

properties:
  results: {$ref: "#/$defs/folder"}
  data: {$ref: "#/$defs/folder"}
  tracking:
    type: [string, "null"]
    pattern: "^(https?://|sqlite:///)."

  recipes:
    type: object
    required: [default, paper]
    propertyNames: {$ref: "#/$defs/name", not: {const: printed}}
    additionalProperties:
      type: object
      propertyNames: {not: {const: model}}

  example1:
    type: object
    additionalProperties: false
    properties:
      simulate: {$ref: "#/$defs/simulation"}
      printed: {$ref: "#/$defs/simulation"}

  example2:
    type: object
    additionalProperties: false
    properties:
      simulate: {$ref: "#/$defs/simulation"}
      small: {$ref: "#/$defs/simulation"}
      large: {$ref: "#/$defs/simulation"}
      printed: {$ref: "#/$defs/simulation"}
      table_graph:
        type: object
        additionalProperties: false
        properties:
          neighbours: {type: string, pattern: "^(face|window:[0-9]+)$"}
          decay: {type: number, minimum: 0}
      sensitivity:
        type: object
        additionalProperties: false
        properties:
          simulate: {$ref: "#/$defs/simulation"}
          beta_cov: {type: array, minItems: 1, uniqueItems: true, items: {type: number, exclusiveMinimum: 0}}

  example3:
    type: object
    additionalProperties: false
    properties:
      simulate: {$ref: "#/$defs/simulation"}
      field: {$ref: "#/$defs/simulation"}
      mcmc:
        type: object
        additionalProperties: false
        properties:
          regression: {$ref: "#/$defs/schedule"}
          spatial: {$ref: "#/$defs/schedule"}

  example4:
    type: object
    additionalProperties: false
    properties:
      simulate: {$ref: "#/$defs/simulation"}

  fertility:
    type: object
    additionalProperties: false
    properties:
      countries: {type: [integer, "null"], minimum: 2}

  ablations:
    type: object
    additionalProperties: false
    properties:
      data: {type: [string, "null"], minLength: 1}
      simulate: {type: object, description: Options of `ovb simulate`.}
      fit:
        description: Options of `ovb fit --config`, but for those that the ablations vary or have no use for.
        type: object
        propertyNames: {not: {enum: [discount, seed, shuffle, method, resume, track, threads, maps]}}
      recipes: {type: [array, "null"], minItems: 1, uniqueItems: true, items: {$ref: "#/$defs/name"}}
      seeds:
        type: [integer, array]
        minimum: 1
        minItems: 1
        uniqueItems: true
        items: {type: integer, minimum: 0}
      discounts: {type: array, minItems: 1, items: {type: [string, number]}}
      orderings:
        type: object
        propertyNames: {$ref: "#/$defs/name", not: {enum: [drifting, batch]}}
        additionalProperties:
          description: Applied in this order. Null drops an ordering.
          type: [object, "null"]
          additionalProperties: false
          properties:
            shuffle: {type: integer, minimum: 0}
            sort_by: {enum: [cluster, beta, group]}
            reverse: {type: boolean}
      drift: {type: [number, "null"]}

  calibration:
    type: object
    additionalProperties: false
    properties:
      replicates: {$ref: "#/$defs/count"}
      jobs: {$ref: "#/$defs/count"}
      temporal: {$ref: "#/$defs/simulation"}
      spatial: {$ref: "#/$defs/simulation"}

  patch:
    type: object
    additionalProperties: false
    required: [simulate, fit]
    properties:
      simulate:
        $ref: "#/$defs/simulation"
        required: [patch]
        properties: {patch: {type: [array, number]}}
      fit:
        type: object
        propertyNames: {not: {enum: [model, common_space, reference]}}
      subtypes:
        $ref: "#/$defs/simulation"
        required: [subtypes]
        properties: {subtypes: {type: integer, minimum: 2}}

  study:
    type: object
    additionalProperties: false
    properties:
      data: {type: [string, "null"], minLength: 1}
      shards: {type: integer, minimum: 1, maximum: 10000}
      fit: {$ref: "#/$defs/fit"}
      threads: {$ref: "#/$defs/count"}
      mem_mb: {$ref: "#/$defs/count"}
      runtime: {$ref: "#/$defs/count"}
      simulate: {$ref: "#/$defs/simulation"}

  benchmarks:
    type: object
    additionalProperties: false
    properties:
      quick: {type: boolean}
      tables: {type: array, uniqueItems: true, items: {$ref: "#/$defs/name"}}

  knee:
    description: Checked against knee.schema.yaml, by knee.smk.
    type: object
