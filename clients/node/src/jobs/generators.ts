/**
 * Makes closing a generator call `cancel` at once. A generator's own methods wait for a pending
 * `next()`, and run none of its code before the first.
 */
export function cancelOnClose<T>(
  generator: AsyncGenerator<T, void, undefined>,
  cancel: () => Promise<void> | void,
): AsyncGenerator<T, void, undefined> {
  const [close, fail] = [generator.return.bind(generator), generator.throw.bind(generator)];
  generator.return = async (value) => (await Promise.all([cancel(), close(value)]))[1];
  generator.throw = async (error) => {
    // As in a `for await` loop, an error in cleaning up does not replace the caller's.
    await cancel()?.catch(() => {});
    return fail(error);
  };
  return generator;
}
