// eslint-disable-next-line @typescript-eslint/triple-slash-reference -- Ambient declarations cannot be imported.
/// <reference path="../core/swarm-dependencies.d.ts" />
