//! Talking to the manager, for the commands and the gateway.

pub(crate) mod advice;
mod events;
mod wanted;

pub use events::{Happening, History};
use quorate_services::hosting::{
    Hosting, Request, Response,
    manager::{Order, Outcome},
};
pub use wanted::{Wanted, WantedLevel};

use crate::{Client, Error, calling::extract};

impl Client {
    #[doc(hidden)]
    pub async fn manage(&self, order: Order) -> Result<Outcome, Error> {
        extract!(self.call::<Hosting>(&Request::Manage(order)).await?, Response::Managed(outcome) => outcome)
    }
}
