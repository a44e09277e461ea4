//! Back-pressure: limits on what is in progress, and streams that wait for their readers.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::Status;

use crate::error::{Result, error};

/// How many of something may be in progress at once.
#[derive(Clone)]
pub struct Limit(Arc<Semaphore>, usize, &'static str);

impl Limit {
    pub fn new(most: usize, what: &'static str) -> Self {
        Self(Semaphore::new(most).into(), most, what)
    }

    pub fn take(&self) -> Result<OwnedSemaphorePermit, Status> {
        let Self(permits, most, what) = self;
        permits.clone().try_acquire_owned().map_err(|_| {
            Status::resource_exhausted(format!("{most} {what} are in progress, which is the limit"))
        })
    }
}

/// The sending end of a response stream. It waits while the client is behind.
pub struct Outbox<T>(pub mpsc::Sender<Result<T, Status>>);

impl<T> Outbox<T> {
    pub async fn send(&self, message: T) -> Result<()> {
        self.0.send(Ok(message)).await.map_err(|_| error!(Cancelled, "the client left"))
    }

    /// Sends nothing if the message is empty, and still notices a client that has left.
    pub fn send_blocking(&self, message: T) -> Result<()>
    where
        T: Default + PartialEq,
    {
        if message == T::default() && !self.0.is_closed() {
            return Ok(());
        }
        self.0.blocking_send(Ok(message)).map_err(|_| error!(Cancelled, "the client left"))
    }
}
