// Makes a process into a later release, with a second version of the transcript that hashes in another way.
import { createHash } from 'node:crypto';
import { WORLD_CONTRACTS } from '../../dist/core/protocol/world-contract.js';

const sha256 = (...parts) => createHash('sha256').update(Buffer.concat(parts)).digest();
WORLD_CONTRACTS.push({ name: 'freehold/test', link: sha256, hashState: sha256 });
