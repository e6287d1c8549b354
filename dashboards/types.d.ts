// What the server sends, as far as the page reads it, and what the page's modules share.

declare const Plotly: typeof import("plotly.js");
type PlotData = Partial<import("plotly.js").PlotData>;
type PlotLayout = Partial<import("plotly.js").Layout>;

/** From and to. */
type Span = [number, number];
type Child = Node | string | null | undefined | false;

interface Place {
  latitude: number;
  longitude: number;
}
interface Position extends Place {
  depth_km: number;
}
/** Kilometres on the page's map. */
interface Point {
  east: number;
  north: number;
}

interface View {
  element: HTMLElement;
  /** Called at least once a second while it is shown, so it must be cheap when nothing is new. */
  update(): void | Promise<void>;
}

interface Brief extends Position {
  id: string;
  magnitude: number | null;
  template: string;
  status: "preliminary" | "final";
  cc: number;
  stations: number;
  verdict?: "confirmed" | "rejected" | null;
  event_type: string | null;
  catalog_id: string | null;
}

/** An event as the page holds it. */
interface Quake extends Brief, Point {
  time_ms: number;
}

type Columns = { seq: number; limit: number; time_ms: number[] } & {
  [Field in keyof Brief]-?: Brief[Field][];
};

interface Uncertainty {
  semi_major_km: number;
  semi_minor_km: number;
  azimuth_deg: number;
  depth_km: number | null;
}
interface Origin extends Position {
  time: string;
  uncertainty: Uncertainty | null;
}

interface FullEvent extends Brief, Origin {
  revision: number;
  magnitude_type?: "Mrel" | "ML" | null;
  magnitude_local?: number | null;
  supporting_stations?: number;
  mad_ratio: number;
  threshold_cc?: number;
  method: string;
  channels: number;
  band_hz: Span;
  false_alarms_per_day: number;
  flags: string[];
  origins?: Origin[];
  relocation?: { method: string; bonds: number; reason: string | null };
  repeater?: { family: string; of: string };
  backfilled?: boolean;
}

interface Change {
  seq: number;
  action: "create" | "update" | "delete";
  event: FullEvent;
}
interface EventHistory {
  event: FullEvent | null;
  revisions: Change[];
}

interface Trace {
  start_s: number;
  samples: (number | null)[];
}
interface ChannelEvidence {
  id: string;
  distance_km: number;
  data: Trace;
  windows: { phase: "P" | "S"; pick_s: number; cc: number; template: Trace }[];
}
interface Surface {
  step_km: number;
  map: number[][];
  section: number[][];
  template_km: [number, number, number];
}
interface Evidence {
  rate_hz: number;
  channels: ChannelEvidence[];
  /** Both are null without a template. */
  stack: Trace | null;
  surface: Surface | null;
}

interface Station extends Position {
  id: string;
}
interface Server {
  page: string;
  started: string;
  seq: number;
  editable: boolean;
  map_tiles: string | null;
  map_credit: string | null;
  stations: Station[];
}

type ChannelFault =
  { kind: "clock"; offset_s: number } | { kind: "reversed" } | { kind: "gain" | "dead"; ratio: number };
interface Channel {
  id: string;
  state: "waiting" | "live" | "masked" | "silent";
  delay_s: number | null;
  near_miss: string | null;
  fault: ChannelFault | null;
  records: number;
  duplicates: number;
  late: number;
  rejected: number;
  gaps: number;
  clock_steps: number;
  flat_samples: number;
  spike_samples: number;
  clipped_samples: number;
}
interface Source {
  server: string;
  connected: boolean;
  reconnects: number;
  last_error: string | null;
  rejected_stations: string[];
}
interface Health {
  channels: Channel[];
  monitor: {
    data_time: string | null;
    sources: Source[];
    problems: string[];
    shaking: { text: string }[];
  } | null;
}

interface Template extends Position {
  id: string;
  time: string;
  magnitude: number | null;
  stations: number;
  snr: number;
  source: string;
  state: "active" | "pending" | "disabled" | "failed" | "retired";
  reason: string | null;
  lineage: { parent: string; generation: number; uncertainty_km: number } | null;
  added: string | null;
  detections: number;
}
interface BackfillJob {
  cause: string;
  template: string | null;
  from: string;
  until: string;
  reached: string;
}
interface Backfill {
  remaining_s: number;
  jobs: BackfillJob[];
}
interface Family {
  family: string;
  events: string[];
  times: string[];
  intervals_s: number[];
}
