//! Reads a layered velocity model from CSV.

use aftermatch_core::{EARTH_RADIUS_KM, Layer, VelocityModel};

use super::error::Problem;
use super::table::{Heading, Table};

/// Few models have a layer that starts below the 660 km discontinuity. In a column without a unit,
/// a larger value is probably in metres, so it is rejected.
const MAX_UNITLESS_TOP: f64 = 700.0;

const TOP: Heading = Heading {
    usual: "top_km",
    names: &["top", "topdepth", "depthtop", "layertop", "depth", "z"],
    units: &["km", "m"],
};
const VP: Heading = Heading {
    usual: "vp_km_s",
    names: &["vp", "pvelocity"],
    units: &["kms", "kmsec", "ms"],
};
const VS: Heading = Heading {
    usual: "vs_km_s",
    names: &["vs", "svelocity"],
    units: VP.units,
};

pub fn parse(text: &str) -> Result<VelocityModel, Problem> {
    let table = Table::parse(text, &[&TOP, &VP, &VS])?;
    let top = table.required(&TOP)?;
    let (vp, vs) = (table.required(&VP)?, table.required(&VS)?);
    let deepest = match top.unit {
        "" => MAX_UNITLESS_TOP,
        _ => EARTH_RADIUS_KM,
    };
    let mut layers = Vec::new();
    for row in &table.rows {
        let layer = Layer {
            top_km: row.value_in_km(top, "km")?,
            vp_km_s: row.value_in_km(vp, "kms")?,
            vs_km_s: row.value_in_km(vs, "kms")?,
        };
        if layer.top_km.abs() > deepest {
            let complaint = "may be in metres; name the column `top_km` or `top_m`";
            return Err(row.get(top).problem(complaint));
        }
        // Check each layer against the one above it now, so that an error can name the line.
        let pair = layers.last().copied().into_iter().chain([layer]).collect();
        VelocityModel::new(pair).map_err(|message| Problem::at(row.line, message))?;
        layers.push(layer);
    }
    VelocityModel::new(layers).map_err(Problem::new)
}
