// `freehold/gateway`: a gateway's checks, for a Fastify service that wants no proxy.
export { capabilities, type Capability, type CapabilityOptions } from '../roles/gateway/plugin.ts';
