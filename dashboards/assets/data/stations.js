/** @typedef {"live" | "impaired" | "down" | "unmonitored"} StationState */

/** The badge's tone, and the name of the colour, for each state. */
export const STATION_TONES = { live: "good", impaired: "warn", down: "bad", unmonitored: "muted" };

/**
 * Every station that is listed or monitored, with its channels.
 * @param {Station[]} stations
 * @param {Channel[]} channels
 */
export function stationHealth(stations, channels) {
  /** @type {Map<string, {id: string, site?: Station, channels: Channel[]}>} */
  const all = new Map(stations.map((site) => [site.id, { id: site.id, site, channels: [] }]));
  for (const channel of channels) {
    const id = channel.id.split(".", 2).join(".");
    if (!all.has(id)) all.set(id, { id, channels: [] });
    all.get(id)?.channels.push(channel);
  }
  return [...all.values()].map((station) => ({ ...station, state: stateOf(station.channels) }));
}

/**
 * @param {Channel[]} channels
 * @returns {StationState}
 */
function stateOf(channels) {
  const live = channels.filter((channel) => channel.state === "live").length;
  if (channels.length === 0) return "unmonitored";
  const isSound = channels.every((channel) => !channel.fault);
  return live === channels.length && isSound ? "live" : live ? "impaired" : "down";
}
