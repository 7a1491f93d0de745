// There is one build, so that `import` and `require` share each class and `instanceof` works.
export * from "./index.js";
