import type { JSX } from 'preact';

const SHIELD = 'M12 3 5 6v5c0 4.5 2.8 8 7 10 4.2-2 7-5.5 7-10V6z';
const PATHS = {
  shield: SHIELD,
  verified: `${SHIELD}M9 12l2.2 2.2L15.2 10`,
  alert: 'M12 4 3 20h18zM12 10v4.5M12 17.2v.1',
  step: 'M8 5.5v13l10-6.5z',
  sleep: 'M12 4a8 8 0 1 0 0 16 8 8 0 0 0 0-16zM12 8v4l3 2',
  hook: 'M4 12h11M11 7l5 5-5 5M20 5v14',
  child: 'M6 4v8a4 4 0 0 0 4 4h9M15 12l4 4-4 4',
  theme: 'M12 4a8 8 0 1 0 0 16 8 8 0 0 0 0-16zM12 4v16M12 8l5-2M12 13l8-3M12 18l7-3',
  search: 'M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4 4',
  back: 'M14 6l-6 6 6 6',
  forward: 'M10 6l6 6-6 6',
  close: 'M7 7l10 10M17 7 7 17',
  download: 'M12 4v11M7 11l5 5 5-5M5 20h14',
  leave: 'M10 5H5v14h5M10 12h10M16 8l4 4-4 4',
};
export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): JSX.Element {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
