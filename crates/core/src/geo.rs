//! Places on the WGS84 ellipsoid, and local offsets between them.

use std::sync::LazyLock;

use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};

static EARTH: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);

/// The mean radius of the Earth.
pub const EARTH_RADIUS_KM: f64 = 6371.0;

/// A lower bound on the length of one degree of latitude.
pub const DEGREE_KM: f64 = 110.5;

/// Kilometres east, north and down.
pub type Offset = nalgebra::Vector3<f64>;

/// A source or a sensor. Depth is below sea level, so a station on a hill has a negative one.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
    pub depth_km: f64,
}

impl Position {
    /// Where `other` lies on the azimuthal equidistant map centred here, which holds across the
    /// antimeridian and at the poles.
    pub fn offset_to(&self, other: &Self) -> Offset {
        let (metres, azimuth, _, _): (f64, f64, f64, f64) = EARTH.inverse(
            self.latitude,
            self.longitude,
            other.latitude,
            other.longitude,
        );
        let (east, north) = azimuth.to_radians().sin_cos();
        let km = metres / 1000.0;
        Offset::new(km * east, km * north, other.depth_km - self.depth_km)
    }

    /// The inverse of [`Self::offset_to`].
    pub fn moved(&self, by: Offset) -> Self {
        let azimuth = by.x.atan2(by.y).to_degrees();
        let (latitude, longitude) = EARTH.direct(
            self.latitude,
            self.longitude,
            azimuth,
            by.xy().norm() * 1000.0,
        );
        Self {
            latitude,
            longitude,
            depth_km: self.depth_km + by.z,
        }
    }

    pub fn epicentral_km(&self, other: &Self) -> f64 {
        self.offset_to(other).xy().norm()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_round_trip_across_the_antimeridian_and_a_pole() {
        for (latitude, longitude) in [(-17.0, 179.99), (89.99, 10.0)] {
            let here = Position {
                latitude,
                longitude,
                depth_km: 5.0,
            };
            let by = Offset::new(7.0, 4.0, -1.0);
            assert!((here.offset_to(&here.moved(by)) - by).norm() < 1e-6);
        }
    }
}
