import { sameBytes, toHex } from './bytes.ts';
import {
  encode,
  fixed,
  type Infer,
  oneOf,
  optional,
  remembered,
  set,
  struct,
  text,
  uint,
  union,
  versioned,
} from './codec.ts';
import { digest, hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import { MAX_MEMBERS, partyName } from './roster.ts';
import {
  endorsement,
  isSigned,
  type KeyPair,
  publicKey,
  publicKeys,
  sign,
  signature,
  statement,
} from './signature.ts';
import { worldContract } from './world-contract.ts';

export const runId = text(64);
/** The SDK's name for a workflow or a step, which includes the path of its module. */
export const functionName = text(1024);
export const vm = oneOf('VM', ['node', 'quickjs']);
export type Vm = Infer<typeof vm>;

/** When an entry counts as durable. */
export const ackLevel = union('ack level', {
  local: {},
  replicas: { count: uint },
  survivable: {},
  finalized: {},
});
export type AckLevel = Infer<typeof ackLevel>;

export const TIERS = ['best-effort', 'mutual-stake', 'contracted'] as const;
/** Who must hold a run beside the witnesses: nobody, every executor, or a custodian. */
export const availability = oneOf('availability tier', TIERS);
export type Tier = Infer<typeof availability>;

export const describeAck = (level: AckLevel): string =>
  level.type === 'replicas' ? `replicas=${level.count}` : level.type;

const policy = struct({
  ack: ackLevel,
  /** How many witnesses may lie. Above zero the thresholds are those of threat model T2. */
  faultyWitnesses: uint,
  availability,
  liveness: struct({ graceMs: uint, windowMs: uint, cooldownMs: uint }),
  readiness: oneOf('readiness rule', ['declaration', 'challenge']),
  /** Who signs its checkpoints. Empty stands for the participants' executors. */
  checkpoint: struct({ cosigners: publicKeys, quorum: uint }),
  /** Who may cancel the run, beside the executors of the party that started it. */
  cancellers: publicKeys,
  /** How many of the participants must sign an amendment. */
  amendmentQuorum: uint,
  /** How long a finished run is kept; null is for ever. */
  retentionMs: optional(uint),
});
export type Policy = Infer<typeof policy>;

const termsFields = {
  /** The parties whose executors may lead the run, and which sign its amendments. */
  participants: set(partyName, MAX_MEMBERS, (party) => party),
  /** Which of their executors. Empty stands for all, present or future. */
  failover: publicKeys,
  policy,
};
/** What an amendment replaces. */
export const terms = struct(termsFields);
export type Terms = Infer<typeof terms>;

/** All that a party without keys learns of a run. */
const header = versioned(
  'manifest',
  1,
  struct({
    runId,
    genesisKey: hash32,
    executor: publicKey,
    /** Rises whenever the executor starts or is found silent, so that an old timeout cannot evict it again. */
    term: uint,
    circle: hash32,
    /** That of `executor`. It owns every step that names no other. */
    party: partyName,
    ...termsFields,
    bodyHash: hash32,
  }),
);
export type Header = Infer<typeof header>;

export const signedHeader = remembered(struct({ header, signature }));
export type SignedHeader = Infer<typeof signedHeader>;

/** Signed by the executor that deployed the bundle with this infohash. */
export const PUBLICATION = statement('publication', hash32);
/** `mark` is keyed with the secret of the publisher's party, by which that party knows its own code. */
export const publication = struct({ by: endorsement, mark: hash32 });
export type Publication = Infer<typeof publication>;

export const stepOwners = set(struct({ step: functionName, party: partyName }), 1024, ({ step }) => step);
export type StepOwners = Infer<typeof stepOwners>;

/** The code that may advance a run: a sealed bundle, or an app that serves its own flow route. */
export const code = union('kind of code', {
  bundle: { infohash: hash32, key: fixed(32), publication },
  app: { deployment: text(128) },
});
export type Code = Infer<typeof code>;

/** The SDK's name for it. */
export const deploymentIdOf = (of: Code): string =>
  of.type === 'bundle' ? toHex(of.infohash) : of.deployment;

const body = struct({
  /** Keeps `bodyHash` from confirming a guess at the rest. */
  salt: fixed(16),
  contract: text(64),
  specVersion: uint,
  workflow: functionName,
  code,
  vm,
  stepOwners,
});
export type ManifestBody = Infer<typeof body>;

export const manifest = struct({ header, signature, body });
export type Manifest = Infer<typeof manifest>;

export const ownerOf = (
  step: string,
  { header: { party }, body: { stepOwners: owners } }: Manifest,
): string => owners.find((each) => each.step === step)?.party ?? party;

const hashBody = (value: ManifestBody): Uint8Array => digest('manifest body', encode(body, value));

export function signManifest(
  fields: Omit<Header, 'executor' | 'bodyHash'>,
  manifestBody: ManifestBody,
  executor: KeyPair,
): Manifest {
  const full: Header = { ...fields, executor: executor.publicKey, bodyHash: hashBody(manifestBody) };
  return {
    header: full,
    signature: sign('manifest signature', encode(header, full), executor),
    body: manifestBody,
  };
}

/** Names the manifest. The signature is left out, so that the name depends on the content alone. */
export function hashManifest(value: Header): Uint8Array {
  return digest('manifest', encode(header, value));
}

export function verifyHeader(signed: SignedHeader): void {
  const by = { signer: signed.header.executor, signature: signed.signature };
  if (!isSigned('manifest signature', encode(header, signed.header), by)) {
    throw new ProtocolError('SIGNATURE_INVALID', 'The manifest is not signed by the executor that it names.');
  }
}

export function verifyManifest(value: Manifest): void {
  verifyHeader(value);
  if (!sameBytes(hashBody(value.body), value.header.bodyHash)) {
    throw new ProtocolError('MANIFEST_INVALID', "The manifest's body is not the one that its header names.");
  }
  worldContract(value.body.contract);
}
