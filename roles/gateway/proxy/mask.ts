const STAR = 0x2a;

/** The ways in which an API is likely to quote a secret back. */
export function spellingsOf(secret: string): string[] {
  const json = JSON.stringify(secret).slice(1, -1);
  const escaped = [encodeURIComponent(secret), new URLSearchParams({ s: secret }).toString().slice(2)];
  const html = (char: string): string =>
    ({ '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' })[char] ?? '&#39;';
  return [
    secret,
    json,
    json.replaceAll('/', '\\/'),
    json.replace(/[<>&]/g, (char) => `\\u00${char.charCodeAt(0).toString(16)}`),
    ...escaped,
    ...escaped.map((each) => each.replace(/%[0-9A-F]{2}/g, (escape) => escape.toLowerCase())),
    secret.replace(/[&<>"']/g, html),
    Buffer.from(secret).toString('base64').replace(/=+$/, ''),
    Buffer.from(secret).toString('base64url'),
  ];
}

/** Overwrites secrets with as many stars, so that lengths and offsets stay true. */
export class Mask {
  readonly #secrets: Buffer[];

  constructor(secrets: string[]) {
    // The shortest is last.
    this.#secrets = [...new Set(secrets)]
      .map((each) => Buffer.from(each))
      .sort((a, b) => b.length - a.length);
  }

  /** For a header's value, whose characters are bytes. */
  text(value: string): string {
    if (value.length < (this.#secrets.at(-1)?.length ?? Infinity)) return value;
    return this.bytes(Buffer.from(value, 'latin1')).toString('latin1');
  }

  /** Returns `given` itself if it holds no secret. */
  bytes(given: Buffer): Buffer {
    return this.#starring(given, given);
  }

  /** Holds back only an end that could be the start of a secret, so a stream of events is not delayed. */
  async *stream(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let held: { plain: Buffer; masked: Buffer } | undefined;
    for await (const chunk of chunks) {
      const plain = held ? Buffer.concat([held.plain, chunk]) : chunk;
      const masked = this.#starring(plain, held ? Buffer.concat([held.masked, chunk]) : chunk);
      const cut = plain.length - this.#openEnd(plain);
      held = cut < plain.length ? { plain: plain.subarray(cut), masked: masked.subarray(cut) } : undefined;
      if (cut > 0) yield masked.subarray(0, cut);
    }
    if (held) yield held.masked;
  }

  /** Searches the plain bytes, so that secrets which overlap are all found. */
  #starring(plain: Buffer, target: Buffer): Buffer {
    let masked = target;
    for (const secret of this.#secrets) {
      for (let at = plain.indexOf(secret); at >= 0; at = plain.indexOf(secret, at + 1)) {
        if (masked === plain) masked = Buffer.from(plain);
        masked.fill(STAR, at, at + secret.length);
      }
    }
    return masked;
  }

  /** The length of the longest end of `bytes` with which a secret begins. */
  #openEnd(bytes: Buffer): number {
    let longest = 0;
    for (const secret of this.#secrets) {
      for (let length = Math.min(secret.length - 1, bytes.length); length > longest; length--) {
        const from = bytes.length - length;
        if (bytes[from] === secret[0] && secret.compare(bytes, from, bytes.length, 0, length) === 0)
          longest = length;
      }
    }
    return longest;
  }
}
