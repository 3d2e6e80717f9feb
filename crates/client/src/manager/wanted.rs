//! A requirement as people write it. An availability becomes a count here, since the log must not
//! depend on how a machine rounds.

use std::time::Duration;

use quorate_plan::{CopyRates, crashes_for};
use quorate_replica::Refusal;
use quorate_services::hosting::{
    Hosting, Request, Response, code,
    manager::{Level, Order, Outcome, Requirement},
};
use serde::Deserialize;

use crate::{
    Client, Error, RequirementSummary,
    calling::{extract, millis},
    files::{Parsed, Span},
};

const REPAIR: Duration = Duration::from_secs(30);
const MAX_FALLBACKS: usize = 3;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WantedLevel {
    pub wrong: u16,
    pub crashes: u16,
    pub within: Option<Parsed<Span>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wanted {
    pub wrong: u16,
    pub crashes: u16,
    pub within: Option<Parsed<Span>>,
    pub repair: Option<Parsed<Span>>,
    /// A probability, with the mean times for a copy to fail and to be replaced.
    pub availability: Option<f64>,
    pub copy_life: Option<Parsed<Span>>,
    pub copy_repair: Option<Parsed<Span>>,
    pub fallbacks: Vec<WantedLevel>,
}

impl std::fmt::Debug for Wanted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.requirement().fmt(f)
    }
}

impl std::fmt::Debug for WantedLevel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.level().fmt(f)
    }
}

fn duration(time: &Option<Parsed<Span>>) -> Option<Duration> {
    time.as_ref().map(|it| it.0.0)
}

impl WantedLevel {
    fn level(&self) -> Level {
        Level {
            wrong: self.wrong,
            crashes: self.crashes,
            within_ms: duration(&self.within).map(millis),
        }
    }
}

impl Wanted {
    fn requirement(&self) -> Result<Requirement, &'static str> {
        let mut wanted = Level {
            wrong: self.wrong,
            crashes: self.crashes,
            within_ms: duration(&self.within).map(millis),
        };
        if let Some(availability) = self.availability {
            if !(availability > 0.0 && availability < 1.0) {
                return Err("an availability is above 0 and below 1");
            }
            let usual = CopyRates::default();
            let rates = CopyRates {
                mean_life: duration(&self.copy_life).unwrap_or(usual.mean_life),
                mean_repair: duration(&self.copy_repair).unwrap_or(usual.mean_repair),
            };
            let crashes = crashes_for(availability, self.wrong, &rates);
            wanted.crashes = crashes
                .ok_or("no number of copies gives that availability; see `quorate plan`")?
                .max(self.crashes);
        }
        if self.fallbacks.len() > MAX_FALLBACKS {
            return Err("there can be three fallbacks");
        }
        let levels =
            [wanted].into_iter().chain(self.fallbacks.iter().map(WantedLevel::level)).collect();
        Ok(Requirement { levels, repair_ms: millis(duration(&self.repair).unwrap_or(REPAIR)) })
    }
}

impl Client {
    /// Registers a requester's requirement, in place of its earlier one.
    #[doc(hidden)]
    pub async fn require(
        &self,
        service: &str,
        requester: &str,
        wanted: &Wanted,
    ) -> Result<RequirementSummary, Error> {
        let requirement =
            wanted.requirement().map_err(|why| Refusal::new(Refusal::MALFORMED, why))?;
        if requirement.levels.iter().any(|level| level.wrong > 0)
            && self.unkeyed().lacks_idl(service).await?
        {
            let why = "a CORBA service can vote only if its file has `idl = [...]`";
            return Err(Refusal::new(code::IMPOSSIBLE, why).into());
        }
        let (service, requester) = (service.into(), requester.into());
        let order = Order::Require { service, requester, requirement: Some(requirement) };
        extract!(self.manage(order).await?, Outcome::Contract(contract) => contract.into())
    }

    async fn lacks_idl(&self, service: &str) -> Result<bool, Error> {
        let listings = extract!(self.call::<Hosting>(&Request::List).await?, Response::Listings { listings, .. } => listings)?;
        let spec = listings
            .into_iter()
            .map(|it| it.card.spec)
            .find(|spec| spec.name == service && spec.dialect == "iiop");
        let details =
            spec.and_then(|spec| serde_json::from_str::<serde_json::Value>(&spec.details).ok());
        Ok(details.is_some_and(|details| details["wire"]["iiop"]["idl"].is_null()))
    }
}
