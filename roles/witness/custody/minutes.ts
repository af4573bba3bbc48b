import type { Circle } from '../../../core/coordination/circle.ts';
import { cached, padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { uint, versioned } from '../../../core/protocol/codec.ts';
import { signedAttestation, type SignedAttestation } from '../../../core/protocol/custody/attestation.ts';
import type { Contract } from '../../../core/protocol/custody/contract.ts';
import { sitting, type Sitting } from '../../../core/protocol/custody/sitting.ts';

/** What this witness has heard from custodians, and said of them. It shows a word only once that is on disk. */
export class Minutes {
  /** By contract. */
  readonly sittings: Table<Sitting>;
  readonly #circle: Circle;
  readonly #held: Table<number>;
  readonly #attestations: Table<SignedAttestation>;

  constructor(circle: Circle) {
    const { disk } = circle;
    this.#circle = circle;
    this.sittings = disk.table('custody/sittings', sitting);
    this.#held = cached(disk.table('custody/held', versioned('place in a catalogue', 1, uint)));
    this.#attestations = disk.table('custody/attestations', signedAttestation);
  }

  /** How many units of this witness's catalogue the custodian has said that it holds. */
  async heldUnder({ id }: Contract): Promise<number> {
    return (await this.#held.get(id)) ?? 0;
  }

  /** It cannot take that back. */
  async noteHeld(contract: Contract, units: number): Promise<void> {
    if (units > (await this.heldUnder(contract))) this.#held.put(contract.id, units);
  }

  keepAttestation(signed: SignedAttestation): Promise<void> {
    const { contract, period } = signed.attestation;
    this.#attestations.put(`${toHex(contract)} ${padded(period)}`, signed);
    return this.#circle.disk.sync();
  }

  async attestationOf({ id }: Contract, period: number): Promise<SignedAttestation | undefined> {
    const found = await this.#attestations.get(`${id} ${padded(period)}`);
    if (found) await this.#circle.disk.sync();
    return found;
  }

  async lastAttestation({ id }: Contract): Promise<SignedAttestation | undefined> {
    return (await this.#attestations.scan({ prefix: `${id} `, reverse: true, limit: 1 }))[0]?.value;
  }

  async attestationsFrom({ id }: Contract, period: number): Promise<SignedAttestation[]> {
    const found = [];
    const after = period > 0 ? `${id} ${padded(period - 1)}` : undefined;
    for await (const { value } of rowsOf(this.#attestations, `${id} `, after)) found.push(value);
    if (found.length > 0) await this.#circle.disk.sync();
    return found;
  }
}
