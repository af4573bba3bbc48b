// A disk of one machine: ext4 in a file, so that it can really fill up and really lose power.
import { execFile } from 'node:child_process';
import { mkdir, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

const SIZE = '1G';

/** EXT4_IOC_SHUTDOWN with NOLOGFLUSH: nothing that is not on the device yet will ever get there. */
const SHUT_DOWN = `
import fcntl, os, struct, sys
mount = os.open(sys.argv[1], os.O_RDONLY)
device = os.fstat(mount).st_dev
backing = open(f'/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file').read().strip()
if backing != sys.argv[2]: sys.exit('That is not the volume.')
fcntl.ioctl(mount, 0x8004587D, struct.pack('I', 2))`;

const run = (command: string, ...args: string[]) => promisify(execFile)(command, args);

export class Volume {
  readonly path: string;
  readonly #image: string;

  constructor(path: string, image: string) {
    this.path = path;
    this.#image = image;
  }

  async format() {
    await mkdir(this.path, { recursive: true });
    await rm(this.#image, { force: true });
    await run('mkfs.ext4', '-q', '-m', '0', '-E', 'lazy_journal_init=1', this.#image, SIZE);
    await this.mount();
  }

  /** With a journal that commits only when asked, so that little is saved by luck. */
  async mount() {
    await run('mount', '-o', 'loop,noinit_itable,commit=600', this.#image, this.path);
  }

  async unmount() {
    await run('umount', this.path);
  }

  /** Until it is mounted again, every write fails. */
  async cutPower() {
    await run('python3', '-c', SHUT_DOWN, this.path, this.#image);
  }

  /** Returns the function that makes room again. */
  async fill(leftBytes: number) {
    const ballast = join(this.path, 'ballast');
    const { bavail, bsize } = await statfs(this.path);
    // It fails if the node has written meanwhile, and the disk is then as full as it can be.
    await run('fallocate', '-l', String(bavail * bsize - leftBytes), ballast).catch(() => undefined);
    return () => rm(ballast);
  }
}
