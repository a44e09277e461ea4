//! The one error type: a message for a person, and a kind for a program.

use std::fmt::Display;

/// Whose move it is after an error. The service maps each kind to a gRPC code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The input is wrong, whatever the state of the system.
    Invalid,
    /// The input names something that does not exist.
    NotFound,
    /// The input reaches further than a guard allows.
    OutOfRange,
    /// The input is well formed, but does not fit the system's present state.
    Conflict,
    /// A computation broke down.
    Numerical,
    /// The disk, the database or the network failed.
    Io,
    /// Whoever asked for the work no longer wants it.
    Cancelled,
}

/// What went wrong, in words for the person who runs the system.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) kind: Kind,
    message: String,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// A model cannot be built, or cannot go on. In a cycle, this fails the cycle.
    pub fn model(message: impl Display) -> Self {
        Self::new(Kind::Conflict, message)
    }

    pub(crate) fn new(kind: Kind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// Says where the error happened: a file, a line, a key or a cycle.
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        let reader_left = error.kind() == std::io::ErrorKind::BrokenPipe;
        Self::new(if reader_left { Kind::Cancelled } else { Kind::Io }, error)
    }
}

pub trait Context<T> {
    /// [`Error::at`], for a result.
    fn at(self, place: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn at(self, place: impl Display) -> Result<T> {
        self.map_err(|error| error.into().at(place))
    }
}

/// An [`Error`] of the given kind, with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::Kind::$kind, format_args!($($message)+))
    };
}

/// Returns an [`Error`] of the given kind from the enclosing function.
macro_rules! bail {
    ($kind:ident, $($message:tt)+) => {
        return Err($crate::error::error!($kind, $($message)+))
    };
}

pub(crate) use {bail, error};

/// The innermost cause of a library's error, which is the one that says something.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Turns a panic in `work` into an error, so that it ends one cycle or query and nothing else.
pub fn catching_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        bail!(Numerical, "internal error (a panic): {text}")
    })
}
