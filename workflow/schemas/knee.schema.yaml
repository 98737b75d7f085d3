$schema: https://json-schema.org/draft/2020-12/schema
description: >-
  The `knee` block; docs/knee.md explains it. Before any job runs, `ovb.knee._settings` also checks the keys
  and values inside each block.
type: object
additionalProperties: false

$defs:
  path: {type: [string, "null"]}

properties:
  images: {$ref: "#/$defs/path", description: A folder with an OAI download of images.}
  clinical: {$ref: "#/$defs/path", description: A folder with the OAI's clinical tables.}
  scans: {$ref: "#/$defs/path", description: "A table of scans, in place of `images`."}
  masks: {$ref: "#/$defs/path", description: "Ready masks, as a pattern such as masks/{subject}.mhd."}
  seeds: {$ref: "#/$defs/path", description: "Seeds for the segmentation, as a pattern."}
  jobs: {type: integer, minimum: 1, description: The subjects are split over this many jobs.}
  cohort: {type: object, description: Who is in the study.}
  preprocess: {type: object, description: What is done to each scan.}
  checks: {type: object, description: When a scan is flagged.}
  synthetic: {type: object, description: The cohort that runs when no data is named.}
  fit: {type: object, description: "Options of `ovb fit --config`, on top of each recipe."}
