import Autobase from 'autobase';

/**
 * Autobase stores the effects of a block in one write, and that it has applied the block in the next. After a crash
 * between the two it would apply the block again, and sign a view that no other witness has, for good. This one trusts
 * nothing beyond its indexed length when it starts, and applies the rest afresh, as it does when its indexers change.
 */
export class RestartableAutobase extends Autobase {
  override async _catchupApplyState(): Promise<boolean> {
    const state = this._applyState;
    if (await state.shouldMigrate()) return super._catchupApplyState();
    state.indexersUpdated = true;
    return (this._caughtup = await state.catchup(this.linearizer));
  }
}
