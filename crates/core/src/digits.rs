//! Rounding of published values to their significant digits.

use super::Position;

/// Rounds to this many decimal places. Adding zero turns `-0.0` into `0.0`.
pub fn rounded(value: f64, decimals: i32) -> f64 {
    (value * 10f64.powi(decimals)).round() / 10f64.powi(decimals) + 0.0
}

impl Position {
    /// Rounds the coordinates to about 0.1 m.
    pub fn rounded(self) -> Self {
        Self {
            latitude: rounded(self.latitude, 6),
            longitude: rounded(self.longitude, 6),
            depth_km: rounded(self.depth_km, 4),
        }
    }
}
