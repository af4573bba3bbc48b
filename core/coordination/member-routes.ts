// The routes by which any executor or witness takes a change of members, so that none needs an executor to be up.
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { base64, toBase64 } from '../node/base64.ts';
import { FreeholdError } from '../node/errors.ts';
import { jsonBody } from '../node/http.ts';
import { decode, encode } from '../protocol/codec.ts';
import { reduceMotion, signedMotion } from '../protocol/motion.ts';
import { roster } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import { askAnyWitness } from './finality.ts';

/** The caller checks the token. */
export function addMemberRoutes(server: FastifyInstance, circle: Circle): void {
  server.get('/v1/roster', () => ({ roster: toBase64(encode(roster, circle.roster)) }));

  server.post('/v1/motions', async (request) => {
    const signed = decode(signedMotion, jsonBody(z.strictObject({ motion: base64 }), request).motion);
    const change = reduceMotion(circle.roster, signed);
    if ('refused' in change) throw FreeholdError.refusing(change.refused);
    await askAnyWitness(circle, 'move', signed);
    return { version: change.roster.version };
  });
}
