//! When certificates expire, and the warnings ahead of that.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::UnixTime;

use super::authorities::Authorities;
use super::certificate::Certificate;
use super::explain::date;
use crate::net::caller::Role;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// The warnings start this long ahead.
const NOTICE: Duration = DAY.saturating_mul(14);

pub(super) struct Expiry {
    certificate: String,
    /// The last second in which it is valid.
    pub time: UnixTime,
}

pub(super) struct Expiries {
    /// Of the own certificate, or of an authority that it depends on if that is sooner.
    pub own: Expiry,
    authorities: Vec<Expiry>,
}

impl Expiry {
    fn of(certificate: &Certificate) -> Self {
        Self { certificate: certificate.to_string(), time: certificate.not_after() }
    }

    /// `None` while the expiry is far off.
    pub fn notice(&self, now: UnixTime) -> Option<String> {
        let is_near = self.time.as_secs() <= now.as_secs() + NOTICE.as_secs();
        let verb = if now > self.time { "expired" } else { "expires" };
        is_near.then(|| format!("{} {verb} on {}; renew it", self.certificate, date(self.time)))
    }
}

impl Expiries {
    /// Files often hold certificates that `chain` does not need, such as an authority that has been
    /// replaced. So the expiry that counts is the first after which the chain no longer holds.
    pub fn of(chain: &[Certificate], role: Role, authorities: &Authorities) -> Self {
        let holds_until = |seconds| {
            let time = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
            authorities.vouch_until(chain, role, time)
        };
        // A client may be signed by an authority that only the servers know.
        let known = if holds_until(0) { authorities.certificates() } else { &[] };
        let mut candidates: Vec<_> = chain.iter().chain(known).map(Expiry::of).collect();
        candidates.sort_by_key(|expiry| expiry.time);
        let own = candidates.into_iter().find(|expiry| !holds_until(expiry.time.as_secs() + 1));
        Self {
            own: own.unwrap_or_else(|| Expiry::of(&chain[0])),
            authorities: authorities.certificates().iter().map(Expiry::of).collect(),
        }
    }
}

/// When each warning was last given.
#[derive(Default)]
pub(super) struct Reminders(Mutex<BTreeMap<String, Instant>>);

impl Reminders {
    /// Warns of each expiry that is near or past, once a day.
    pub fn give(&self, expiries: &Expiries) {
        let (mut given, now) = (self.0.lock(), UnixTime::now());
        given.retain(|_, at| at.elapsed() < DAY);
        let all = [&expiries.own].into_iter().chain(&expiries.authorities);
        for notice in all.filter_map(|expiry| expiry.notice(now)) {
            given.entry(notice).or_insert_with_key(|notice| {
                tracing::warn!("{notice}");
                Instant::now()
            });
        }
    }
}
