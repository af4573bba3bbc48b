/** Keeps the last `count` values that were set, and at most as many again. */
export class Recent<T> {
  readonly #count: number;
  #newer = new Map<string, T>();
  #older = new Map<string, T>();

  constructor(count: number) {
    this.#count = count;
  }

  get(key: string): T | undefined {
    return this.#newer.get(key) ?? this.#older.get(key);
  }

  set(key: string, value: T): void {
    if (this.#newer.size === this.#count) [this.#older, this.#newer] = [this.#newer, new Map<string, T>()];
    this.#newer.set(key, value);
  }
}
