// The rest of the package imports the generated messages from here.
export * from "../generated/paceline/v1/paceline.js";
export {
  JobState,
  type ReadResultsResponse,
  type StoredJob,
  StoredJobsDefinition,
  type SubmitJobRequest,
} from "../generated/paceline/v1/stored_jobs.js";
