/** The ways in which bytes or a history can break the protocol. The test vectors name them. */
export type ProtocolCode =
  | 'ENCODING_INVALID'
  | 'FORMAT_UNSUPPORTED'
  | 'VARIANT_UNKNOWN'
  | 'SIGNATURE_INVALID'
  | 'MANIFEST_INVALID'
  | 'FOLD_OUT_OF_ORDER'
  | 'FOLD_CLOCK_REGRESSED'
  | 'FOLD_DUPLICATE'
  | 'FOLD_NOT_OPEN'
  | 'FOLD_AFTER_END'
  | 'TRANSCRIPT_DIVERGED'
  | 'INTENT_UNDECLARED'
  | 'PROOF_INVALID'
  | 'CERTIFICATE_INVALID'
  | 'CONTRACT_INVALID'
  | 'ASSENT_MISSING';

export class ProtocolError extends Error {
  override readonly name = 'ProtocolError';
  readonly code: ProtocolCode;

  constructor(code: ProtocolCode, message: string) {
    super(message);
    this.code = code;
  }
}

/** For where what breaks the protocol simply counts for nothing. */
export function unlessInvalid<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof ProtocolError) return undefined;
    throw error;
  }
}
