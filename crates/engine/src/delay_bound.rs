//! Bounds on a station's delay over a box of source positions, for the grid searches of detection
//! and relocation.
//!
//! A delay is a distance times a slowness, plus a linear term, so it is convex. It is never below
//! its tangent plane at the box's centre. At `r` from the centre it is above that plane by at most
//! `slowness * r^2 / 2d`, where `d` is the distance from the centre to the station.

use std::ops::{Add, Mul, Sub};

/// `f64` for detection, and `f32` for relocation.
pub trait Float: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    fn magnitude(self) -> Self;
}

impl Float for f32 {
    #[inline(always)]
    fn magnitude(self) -> Self {
        self.abs()
    }
}

impl Float for f64 {
    #[inline(always)]
    fn magnitude(self) -> Self {
        self.abs()
    }
}

/// One station's delay near the centre of a box. Delays are in samples, and distances in km.
pub struct LocalDelay<T> {
    pub at_centre: T,
    /// The vector between the centre and the station. The delay's gradient, up to its sign, is
    /// `separation * slowness_per_km + linear`.
    pub separation: [T; 3],
    /// The slowness divided by the length of `separation`.
    pub slowness_per_km: T,
    pub linear: [T; 3],
    /// The most by which the delay exceeds its tangent plane anywhere in the box.
    pub curvature: T,
}

impl<T: Float> LocalDelay<T> {
    /// The least and the greatest delay in a box with these half-widths, each widened by `margin`.
    #[inline(always)]
    pub fn bounds(&self, half_widths: [T; 3], margin: T) -> [T; 2] {
        let change = self.slope(0) * half_widths[0]
            + self.slope(1) * half_widths[1]
            + self.slope(2) * half_widths[2]
            + margin;
        [
            self.at_centre - change,
            self.at_centre + change + self.curvature,
        ]
    }

    #[inline(always)]
    fn slope(&self, axis: usize) -> T {
        (self.separation[axis] * self.slowness_per_km + self.linear[axis]).magnitude()
    }
}
