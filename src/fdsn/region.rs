//! Covers a circle with latitude-longitude boxes, because every service must support a box and
//! support for a radius is optional.

use aftermatch_core::{DEGREE_KM, Position};

use super::client::Parameters;

/// Returns one box, or two if the circle crosses the antimeridian, since services differ in how
/// they treat a box that crosses it.
pub fn boxes(centre: &Position, radius_km: f64) -> Vec<Parameters> {
    let radius = radius_km / DEGREE_KM;
    let holds_a_pole = centre.latitude.abs() + radius >= 90.0;
    let half_width = (radius.to_radians().sin() / centre.latitude.to_radians().cos()).asin();
    let [west, east] = [-1.0, 1.0].map(|side| centre.longitude + side * half_width.to_degrees());
    let longitudes = match (west, east) {
        _ if holds_a_pole => vec![[-180.0, 180.0]],
        (..-180.0, _) => vec![[west + 360.0, 180.0], [-180.0, east]],
        (_, ..=180.0) => vec![[west, east]],
        _ => vec![[west, 180.0], [-180.0, east - 360.0]],
    };
    let [south, north] = [-radius, radius].map(|by| (centre.latitude + by).clamp(-90.0, 90.0));
    let parameters = |[west, east]: [f64; 2]| {
        let sides = [
            ("minlatitude", south),
            ("maxlatitude", north),
            ("minlongitude", west),
            ("maxlongitude", east),
        ];
        sides
            .map(|(name, degrees)| (name, format!("{degrees:.6}")))
            .into()
    };
    longitudes.into_iter().map(parameters).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use aftermatch_core::Offset;

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(512))]

        #[test]
        fn the_boxes_hold_the_circle_anywhere_on_earth(
            latitude in -90.0..=90.0,
            longitude in -180.0..=180.0,
            radius_km in 1.0..5000.0,
            azimuth in 0.0..std::f64::consts::TAU,
        ) {
            let centre = Position { latitude, longitude, depth_km: 0.0 };
            let edge = centre.moved(Offset::new(azimuth.sin(), azimuth.cos(), 0.0) * radius_km);
            let holds = |sides: &Parameters| {
                let side = |at: usize| sides[at].1.parse::<f64>().unwrap();
                (side(0)..=side(1)).contains(&edge.latitude) && (side(2)..=side(3)).contains(&edge.longitude)
            };
            prop_assert!(boxes(&centre, radius_km).iter().any(holds));
        }
    }
}
