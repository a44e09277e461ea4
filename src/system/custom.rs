//! Models that a program adds to the built-in ones.

use std::sync::OnceLock;

use crate::error::Result;
use crate::formats::settings::Table;
use crate::model::Model;

/// The `[model]` table of a system file. A key that the model does not ask for is an error.
pub struct Parameters<'a>(pub(super) &'a Table<'a>);

impl Parameters<'_> {
    /// The number under `key`, if there is one.
    ///
    /// # Errors
    ///
    /// If it is not a finite number.
    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.0.get(key)
    }

    /// The list of numbers under `key`, if there is one.
    ///
    /// # Errors
    ///
    /// If it is not a list of finite numbers.
    pub fn numbers(&self, key: &str) -> Result<Option<Vec<f64>>> {
        self.0.get(key)
    }

    /// The text under `key`, if there is any.
    ///
    /// # Errors
    ///
    /// If it is not text.
    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.0.get(key)
    }
}

/// Makes a model, and says how many elements its state has.
pub type Builder = Box<dyn Fn(&Parameters) -> Result<(Box<dyn Model>, usize)> + Send + Sync>;

/// Set once, before any system file is read.
pub static MODELS: OnceLock<Vec<(String, Builder)>> = OnceLock::new();
