//! A value that only the process that created it may use or drop.

use std::{mem, process};

use pyo3::PyResult;

use crate::errors;

/// A forked child has a copy of its parent's memory, but none of its threads, and shares its
/// sockets. Using or dropping a tokio object there could deadlock, or disturb the parent's
/// connection. So the child sees no value, and leaks it.
pub struct ProcessLocal<T> {
    pid: u32,
    /// This is `None` only while it is being dropped.
    value: Option<T>,
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self {
            pid: process::id(),
            value: Some(value),
        }
    }

    /// Returns the value, or `None` in a forked child.
    pub fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.pid == process::id())
    }

    /// Returns the value, or in a forked child an error that calls it `what`.
    pub fn require(&self, what: &str) -> PyResult<&T> {
        self.get().ok_or_else(|| {
            errors::unusable(format!(
                "this {what} was started before a fork, and belongs to the parent process: start another in the child"
            ))
        })
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.get().is_none() {
            mem::forget(self.value.take());
        }
    }
}
