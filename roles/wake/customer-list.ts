import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import type { Logger } from '../../core/node/node.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { readText } from '../../core/node/user-text.ts';
import { MAX_WAKES_PER_SECOND, type WakeSettings } from './config.ts';

const MAX_FILE_BYTES = 4 * 1024 * 1024;
const MAX_LABEL_LENGTH = 200;

export interface Listed {
  label: string;
  wakesPerSecond: number;
}

/** Each line is a circle's id, optionally its quota, and optionally `#` and a label. */
export function parseCustomers(text: string, file: string, wakesPerSecond: number): Map<string, Listed> {
  // A failed export leaves such a file, and so for a moment does an editor.
  if (text === '')
    throw new FreeholdError('CONFIG_INVALID', `${file} is empty. To list nobody, write a # in it.`);
  const listed = new Map<string, Listed>();
  for (const [index, line] of text.split('\n').entries()) {
    const [fields = '', ...label] = line.split('#');
    const [circle, quota, ...rest] = fields.toLowerCase().match(/\S+/g) ?? [];
    const invalid = (why: string): FreeholdError =>
      new FreeholdError('CONFIG_INVALID', `${file}:${index + 1}: ${why}.`);
    if (circle === undefined) continue;
    if (!/^[0-9a-f]{64}$/.test(circle))
      throw invalid("begin the line with a circle's id, which is 64 hex digits");
    if (listed.has(circle)) throw invalid('this circle is listed twice');
    if (rest.length > 0 || (quota && !(/^[1-9]\d*$/.test(quota) && Number(quota) <= MAX_WAKES_PER_SECOND)))
      throw invalid(
        `after the id may come a quota from 1 to ${MAX_WAKES_PER_SECOND}, and then # and a label`,
      );
    listed.set(circle, {
      label: label.join('#').trim().slice(0, MAX_LABEL_LENGTH).toWellFormed(),
      wakesPerSecond: Number(quota ?? wakesPerSecond),
    });
  }
  return listed;
}

/** Whom the vendor serves, and with what quota. Its file is read again while the service runs. */
export class CustomerList {
  readonly #settings: WakeSettings;
  readonly #log: Logger;
  readonly #reloads = new Rounds(() => this.#reload());
  #listed = new Map<string, Listed>();
  #text: string | undefined;
  #complaint: string | undefined;

  private constructor(settings: WakeSettings, log: Logger) {
    this.#settings = settings;
    this.#log = log;
  }

  static async open(settings: WakeSettings, log: Logger): Promise<CustomerList> {
    const list = new CustomerList(settings, log);
    await list.#read();
    return list;
  }

  /** Undefined for a circle that is not admitted. */
  termsFor(circle: string): Listed | undefined {
    const { admission, wakes_per_second } = this.#settings;
    return (
      this.#listed.get(circle) ??
      (admission === 'open' ? { label: '', wakesPerSecond: wakes_per_second } : undefined)
    );
  }

  /** A file that has become unreadable changes nothing, so that a slip in it drops no customer. Never rejects. */
  reload(): Promise<void> {
    return this.#reloads.request();
  }

  async #reload(): Promise<void> {
    const complaint = await this.#read().then(() => undefined, messageOf);
    if (complaint && complaint !== this.#complaint)
      this.#log.error({ code: 'CONFIG_INVALID' }, `The list of customers stays as it was. ${complaint}`);
    this.#complaint = complaint;
  }

  async #read(): Promise<void> {
    const { customers_file: file, wakes_per_second } = this.#settings;
    const text = file && (await readText(file, MAX_FILE_BYTES));
    if (file && text !== undefined && text !== this.#text)
      this.#listed = parseCustomers(text, file, wakes_per_second);
    this.#text = text;
  }
}
