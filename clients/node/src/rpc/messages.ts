// The rest of the package imports the generated messages from here.
export * from "../generated/paceline/v1/paceline.js";
