// Hypercore's own block cipher, without the storage and the network around it.
import DefaultEncryption from 'hypercore-cipher';

export default {
  DefaultEncryption,
  blockEncryptionKey: (coreKey: Uint8Array, key: Uint8Array): Uint8Array =>
    DefaultEncryption.blockEncryptionKey(coreKey, key),
};
