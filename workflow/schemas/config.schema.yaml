$schema: https://json-schema.org/draft/2020-12/schema
description: The workflow's settings.
type: object
additionalProperties: false
required: [results, data, tracking, recipes, knee]
properties:
  results: {type: string, minLength: 1}
  data: {type: string, minLength: 1}
  tracking: {type: [string, "null"]}
  recipes: {type: object}
  knee:
    description: Checked against knee.schema.yaml, by knee.smk.
    type: object
