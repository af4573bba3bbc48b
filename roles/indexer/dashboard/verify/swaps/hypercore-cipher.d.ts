declare module 'hypercore-cipher' {
  const cipher: { blockEncryptionKey(coreKey: Uint8Array, key: Uint8Array): Uint8Array };
  export default cipher;
}
