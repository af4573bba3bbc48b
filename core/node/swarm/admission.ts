// What the circle's admission key yields: the topic, and each side's proof on a connection.
import { timingSafeEqual } from 'node:crypto';
import { joinBytes, toUtf8 } from '../../protocol/bytes.ts';
import { keyedDigest } from '../../protocol/hash.ts';
import type { PeerId } from '../peers.ts';

export interface Session {
  readonly handshakeHash: Uint8Array;
  readonly isInitiator: boolean;
}

/** The DHT's nodes see the topic, and learn nothing of the key from it. */
export const topicOf = (admissionKey: Uint8Array): Uint8Array =>
  keyedDigest('admission', admissionKey, toUtf8('topic'));

/** The hash keeps a proof from serving on another connection, and the direction from being echoed on this one. */
export function proofOf(admissionKey: Uint8Array, { handshakeHash, isInitiator }: Session): Uint8Array {
  const direction = toUtf8(isInitiator ? 'initiator' : 'responder');
  return keyedDigest('admission', admissionKey, joinBytes(direction, handshakeHash));
}

export function isPeersProof(admissionKey: Uint8Array, ours: Session, proof: Uint8Array): boolean {
  const theirs = { handshakeHash: ours.handshakeHash, isInitiator: !ours.isInitiator };
  return timingSafeEqual(proof, proofOf(admissionKey, theirs));
}

/** What two members show a relay to be joined. Nobody outside the circle can take either's place. */
export const relayTokenOf = (admissionKey: Uint8Array, pair: [PeerId, PeerId]): Uint8Array =>
  keyedDigest('admission', admissionKey, toUtf8(`relay ${pair.toSorted().join(' ')}`));
