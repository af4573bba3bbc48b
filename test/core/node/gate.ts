/** Holds whoever calls `pass` until the test opens it. */
export function gate() {
  let open!: () => void;
  let arrive!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  const reached = new Promise<void>((resolve) => (arrive = resolve));
  const pass = () => {
    arrive();
    return opened;
  };
  return { open, reached, pass };
}

/** Whether a promise has settled once everything that is ready to run has run. */
export function hasSettled(promise: Promise<unknown>) {
  const settled = Promise.allSettled([promise]).then(() => true);
  return Promise.race([settled, new Promise<boolean>((resolve) => setImmediate(resolve, false))]);
}
