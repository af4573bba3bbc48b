// What travels on a connection. Each Noise message is one frame.
import { bytes, fixed, type Infer, oneOf, text, uint, union, versioned } from '../../protocol/codec.ts';
import { hash32 } from '../../protocol/hash.ts';

/** Longer messages are cut into chunks, so that nothing waits long behind them. */
export const CHUNK_BYTES = 64 * 1024;
export const MAX_FRAME_BYTES = CHUNK_BYTES + 256;
export const MAX_REFUSAL_BYTES = 16 * 1024;
export const INCARNATION_BYTES = 16;
const MAX_NAME_BYTES = 64;

const chunk = bytes(CHUNK_BYTES);
const name = text(MAX_NAME_BYTES);

export const frame = versioned(
  'peer frame',
  1,
  union('peer frame', {
    /** `incarnation` is new at each start, which tells a restarted peer from a second connection. */
    hello: { proof: hash32, incarnation: fixed(INCARNATION_BYTES) },
    welcome: {},
    heartbeat: {},
    goodbye: {},

    /** A leading chunk of the next request or answer whose `size` exceeds its own bytes. */
    part: { of: oneOf('kind of message', ['request', 'answer']), bytes: chunk },
    request: { id: uint, method: name, size: uint, bytes: chunk },
    answer: { id: uint, size: uint, bytes: chunk },
    /** `body` is an ErrorBody in JSON. */
    refusal: { id: uint, body: text(MAX_REFUSAL_BYTES) },

    open: { tunnel: uint, purpose: name },
    data: { tunnel: uint, bytes: chunk },
    credit: { tunnel: uint, grantedBytes: uint },
    end: { tunnel: uint },
    cut: { tunnel: uint },
  }),
);

export type Frame = Infer<typeof frame>;
export type FrameOf<T extends Frame['type']> = Extract<Frame, { type: T }>;

/** Counts something that a peer should not have sent. */
export type Drop = (reason: string) => void;
