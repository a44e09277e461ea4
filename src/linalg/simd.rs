//! Arithmetic on one vector register, with the instructions chosen at run time.
//!
//! A kernel is a function generic over [`Simd`], entered through [`kernel!`]. Everything that it
//! calls must be `#[inline(always)]`, or it is compiled without the vector instructions.

use std::ops::{Add, Mul, Sub};

pub use pulp::Simd;

/// The name of the instruction set that kernels use on this processor.
pub fn instructions() -> String {
    format!("{:?}", pulp::Arch::new()).split('(').next().unwrap_or_default().into()
}

/// The most values that any register holds. Lengths padded to it suit every instruction set.
pub const MAX_LANES: usize = 8;

#[derive(Clone, Copy)]
pub struct Lanes<S: Simd>(S, S::f64s);

impl<S: Simd> Lanes<S> {
    pub const WIDTH: usize = size_of::<S::f64s>() / size_of::<f64>();

    #[inline(always)]
    pub fn splat(simd: S, value: f64) -> Self {
        Self(simd, simd.splat_f64s(value))
    }

    #[inline(always)]
    pub fn load(simd: S, values: &[f64], at: usize) -> Self {
        Self(simd, bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[at..at + Self::WIDTH])))
    }

    #[inline(always)]
    pub fn store(self, values: &mut [f64], at: usize) {
        values[at..at + Self::WIDTH].copy_from_slice(bytemuck::cast_slice(&[self.1]));
    }

    /// `self * factor + term`, fused where the processor can.
    #[inline(always)]
    pub fn mul_add(self, factor: Self, term: Self) -> Self {
        Self(self.0, self.0.mul_add_e_f64s(self.1, factor.1, term.1))
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        self.0.reduce_sum_f64s(self.1)
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $instruction:ident) => {
        impl<S: Simd> $name for Lanes<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$instruction(self.1, other.1))
            }
        }
    };
}

operator!(Add, add, add_f64s);
operator!(Sub, sub, sub_f64s);
operator!(Mul, mul, mul_f64s);

/// Defines a function whose body is compiled once per instruction set, as `S`, and picks the best
/// one when called. Plain loops in the body are vectorised too. References take the lifetime `'a`.
macro_rules! kernel {
    ($(#[$doc:meta])* $visibility:vis fn $name:ident($simd:pat, $($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)? $body:block) => {
        $(#[$doc])*
        $visibility fn $name<'a>($($argument: $type),*) $(-> $output)? {
            struct Arguments<'a>(($($type,)*), std::marker::PhantomData<&'a ()>);

            impl<'a> pulp::WithSimd for Arguments<'a> {
                type Output = $crate::linalg::simd::kernel!(@output $($output)?);

                #[inline(always)]
                fn with_simd<S: pulp::Simd>(self, $simd: S) -> Self::Output {
                    let ($($argument,)*) = self.0;
                    $body
                }
            }

            pulp::Arch::new().dispatch(Arguments(($($argument,)*), std::marker::PhantomData::<&'a ()>))
        }
    };
    (@output) => { () };
    (@output $output:ty) => { $output };
}

pub(crate) use kernel;
