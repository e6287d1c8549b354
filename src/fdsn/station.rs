//! fdsnws-station.

use aftermatch_core::{Position, Site, Time};
use aftermatch_formats::text::stations_in_reply;

use super::client::{Client, format_time};
use super::error::{Cause, Error};
use super::region;

const SERVICE: &str = "station";

impl Client {
    /// The epochs, open at `since` or later, of the channels in a circle whose codes match
    /// `channels`, such as `HH?,EH?`.
    pub fn stations(
        &self,
        centre: &Position,
        radius_km: f64,
        channels: &str,
        since: Time,
    ) -> Result<Vec<Site>, Error> {
        let error = |cause| self.error(SERVICE, cause);
        let mut sites = Vec::new();
        for mut query in region::boxes(centre, radius_km) {
            let wanted = [
                ("level", "channel"),
                ("channel", channels),
                ("starttime", &format_time(since)),
            ];
            query.extend(wanted.map(|(name, value)| (name, value.to_owned())));
            if let Some(xml) = self.get(SERVICE, &query).map_err(error)? {
                sites.extend(
                    stations_in_reply(&xml)
                        .map_err(|reason| Cause::Unusable(reason.to_string()))
                        .map_err(error)?,
                );
            }
        }
        sites.retain(|site| {
            let is_near = centre.epicentral_km(&site.position) <= radius_km;
            site.channel.is_some() && site.epoch.end > since && is_near
        });
        Ok(sites)
    }
}
