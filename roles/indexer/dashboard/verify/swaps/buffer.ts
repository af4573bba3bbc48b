// The few functions of Buffer that hashing and decrypting use are those that b4a has for browsers.
export { default as Buffer } from 'b4a';
