//! Vector instructions chosen at run time: AVX-512, AVX2, NEON or none.

use pulp::{Arch, Simd, WithSimd};

/// Runs `kernel` compiled for the best instructions of this processor. Only inlined code gains
/// from it, so the closure and everything hot below it are `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<T>(kernel: impl FnOnce() -> T) -> T {
    instruction_set().dispatch(kernel)
}

/// Runs a kernel that is written in terms of the vectors themselves.
pub fn with_vectors<K: WithSimd>(kernel: K) -> K::Output {
    instruction_set().dispatch(kernel)
}

/// How many f32 the vectors of [`with_vectors`] hold.
pub fn vector_lanes() -> usize {
    struct Count;
    impl WithSimd for Count {
        type Output = usize;

        fn with_simd<S: Simd>(self, _: S) -> usize {
            S::F32_LANES
        }
    }
    with_vectors(Count)
}

#[cfg(not(test))]
fn instruction_set() -> Arch {
    Arch::new()
}

/// The sum of products. Its order of addition is the same on every processor.
#[inline(always)]
pub fn dot<T>(a: &[T], b: &[T]) -> T
where
    T: Copy + Default + std::ops::Mul<Output = T> + std::ops::Add<Output = T>,
{
    const LANES: usize = 8;
    let len = a.len().min(b.len());
    let ((a, a_rest), (b, b_rest)) = (a[..len].as_chunks::<LANES>(), b[..len].as_chunks::<LANES>());
    let mut sums = [T::default(); LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] = sums[lane] + a[lane] * b[lane];
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| a * b);
    sums.into_iter()
        .chain(rest)
        .fold(T::default(), |sum, term| sum + term)
}

#[cfg(test)]
thread_local!(static FORCED: std::cell::Cell<Option<Arch>> = const { std::cell::Cell::new(None) });

#[cfg(test)]
fn instruction_set() -> Arch {
    FORCED.get().unwrap_or_default()
}

/// Runs `test` once for each instruction set that this processor has.
#[cfg(test)]
pub fn on_every_instruction_set(mut test: impl FnMut()) {
    #[cfg(target_arch = "x86_64")]
    let middle = pulp::x86::V3::try_new().map(Arch::V3);
    #[cfg(not(target_arch = "x86_64"))]
    let middle = None;
    for arch in [Arch::Scalar]
        .into_iter()
        .chain(middle)
        .chain([Arch::new()])
    {
        FORCED.set(Some(arch));
        test();
    }
    FORCED.set(None);
}
