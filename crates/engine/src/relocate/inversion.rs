//! Sparse weighted least squares: the shifts of events that best fit the differences between them
//! (Ohta & Ide 2008, eq. 4 and 5).

use nalgebra::Matrix4;

use super::fit::Shift;
use super::neighbours::groups;

const MAX_ITERATIONS: usize = 2000;

/// The normal equations, which are never formed. They are singular, since a group may move as a
/// whole, but conjugate gradients still converge. No equation joins two groups.
pub struct Inversion {
    links: Vec<([usize; 2], Matrix4<f64>)>,
    /// The inverses of the diagonal blocks, and zero for an event that is fixed or has no link.
    preconditioner: Vec<Matrix4<f64>>,
    groups: Vec<usize>,
    fixed: usize,
}

impl Inversion {
    /// Each link has two of the `count` events and a weight. The first `fixed` events stay where
    /// they are; if there are none, each group's centroid does.
    pub fn new(count: usize, fixed: usize, links: Vec<([usize; 2], Matrix4<f64>)>) -> Self {
        let mut diagonal = vec![Matrix4::zeros(); count];
        for (events, weight) in &links {
            for &event in events.iter().filter(|&&event| event >= fixed) {
                diagonal[event] += weight;
            }
        }
        Self {
            preconditioner: (diagonal.iter())
                .map(|block| block.try_inverse().unwrap_or_default())
                .collect(),
            groups: groups(count, links.iter().map(|link| link.0)),
            links,
            fixed,
        }
    }

    /// For each event, the lowest-numbered event of its group.
    pub fn groups(&self) -> &[usize] {
        &self.groups
    }

    /// `differences` has, for some links by number, the second event's shift less the first's;
    /// it is zero for the rest. The misfit's gradient falls to `tolerance` of what it was.
    pub fn solve(
        &self,
        differences: impl Iterator<Item = (usize, Shift)>,
        tolerance: f64,
    ) -> Vec<Shift> {
        let zeros = vec![Shift::zeros(); self.groups.len()];
        let (mut shifts, mut residual, mut direction) =
            (zeros.clone(), zeros.clone(), zeros.clone());
        for (link, difference) in differences {
            let ([first, second], weight) = &self.links[link];
            let pull = weight * difference;
            residual[*first] -= pull;
            residual[*second] += pull;
        }
        let (mut previous, mut goal) = (f64::INFINITY, None);
        for _ in 0..MAX_ITERATIONS {
            let blocks = self.preconditioner.iter().zip(&residual);
            let steepest: Vec<Shift> = blocks.map(|(block, r)| block * r).collect();
            let size = dot(&residual, &steepest);
            if size <= *goal.get_or_insert(size * tolerance * tolerance) {
                break;
            }
            for (direction, steepest) in direction.iter_mut().zip(&steepest) {
                *direction = steepest + *direction * (size / previous);
            }
            previous = size;
            let mut response = zeros.clone();
            for &([first, second], ref weight) in &self.links {
                let pull = weight * (direction[second] - direction[first]);
                response[first] -= pull;
                response[second] += pull;
            }
            let length = size / dot(&direction, &response);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            for event in 0..shifts.len() {
                shifts[event] += direction[event] * length;
                residual[event] -= response[event] * length;
            }
        }
        self.centre(&mut shifts);
        shifts
    }

    /// Moves each group back to its centroid.
    pub fn centre(&self, shifts: &mut [Shift]) {
        if self.fixed > 0 {
            return;
        }
        let mut sums = vec![(Shift::zeros(), 0.0); shifts.len()];
        for (&group, shift) in self.groups.iter().zip(&*shifts) {
            sums[group] = (sums[group].0 + shift, sums[group].1 + 1.0);
        }
        for (&group, shift) in self.groups.iter().zip(shifts) {
            *shift -= sums[group].0 / sums[group].1;
        }
    }
}

fn dot(a: &[Shift], b: &[Shift]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a.dot(b)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_share_out_a_misclosure_and_each_group_keeps_its_centroid() {
        let links = [([0, 1], 1.0), ([1, 2], 1.0), ([0, 2], 2.0), ([4, 5], 1e6)];
        let links = links.map(|(events, weight)| (events, Matrix4::identity() * weight));
        let differences = [1.0, 1.0, 3.0, 8.0].map(Shift::repeat);
        let shifts =
            Inversion::new(6, 0, links.to_vec()).solve(differences.into_iter().enumerate(), 1e-12);
        for (shift, expected) in shifts.iter().zip([-1.4, 0.0, 1.4, 0.0, -4.0, 4.0]) {
            assert!((shift - Shift::repeat(expected)).norm() < 1e-6, "{shift}");
        }
    }
}
