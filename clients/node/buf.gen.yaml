version: v2
clean: true
inputs:
  - directory: ../../proto
    paths:
      - ../../proto/paceline/v1/paceline.proto
      - ../../proto/paceline/v1/stored_jobs.proto
  - directory: proto
plugins:
  - local: protoc-gen-ts_proto
    out: src/generated
    opt:
      - importSuffix=.js
      - outputServices=generic-definitions
      - outputJsonMethods=false
      - outputPartialMethods=false
      - useOptionals=messages
      - unrecognizedEnum=false
      - comments=false
