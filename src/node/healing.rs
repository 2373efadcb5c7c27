//! A cluster member's loop while it heals. It passes on what its peers say, and turns clients away.

use std::future::poll_fn;
use std::sync::Arc;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use super::writes::Prepared;
use super::{admin, session};
use crate::cluster::{Contact, Healer, Home};
use crate::protocol::reply::{ClusterStats, OffsetSpan};
use crate::protocol::request::Admin;
use crate::protocol::{Code, Failure, Incoming, Reply, Request};
use crate::state::{Json, State};

/// Answers `window` and further input until the directory is `healed`. False if the input ends first.
pub(super) async fn serve(
    healer: &Arc<Healer<State>>,
    healed: impl Future<Output = ()>,
    home: &Home<State>,
    window: &mut Window,
    inbox: &Inbox,
    outbox: &Outbox,
) -> bool {
    let answer_all = async {
        loop {
            window.drain(..).for_each(|incoming| take(incoming, home, healer, outbox));
            // Under a flood the inbox is never empty, and the healer must get its turn all the same.
            tokio::task::yield_now().await;
            if !poll_fn(|context| inbox.poll_take(context, window)).await {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        () = answer_all => false,
        () = outbox.keep_flushing() => false,
        () = healed => true,
    }
}

fn take(
    incoming: Incoming<Prepared>,
    home: &Home<State>,
    healer: &Arc<Healer<State>>,
    outbox: &Outbox,
) {
    match incoming {
        Incoming::Request { reply_to, request, .. } => {
            outbox.reply(&reply_to, &request.and_then(|request| answer(request, home, healer)));
        }
        Incoming::Peer(peer) => {
            let message = serde_json::from_str(peer.rpc.get()).map_err(|_| "it cannot be read");
            if let Err(why) =
                message.and_then(|message| healer.receive(&Contact::named(&peer.from.src), message))
            {
                let sender = Json::string(&peer.from.src);
                report(peer.line_number, &format!("dropped a message from {sender}: {why}"));
            }
        }
        Incoming::Unanswerable { line_number, problem } => report(line_number, &problem),
    }
}

pub(super) fn answer(
    request: Request<Prepared>,
    home: &Home<State>,
    healer: &Healer<State>,
) -> Result<Reply, Failure> {
    let status = healer.status();
    match request {
        Request::Session(request) => session::answer(request, &home.options().log.owner),
        Request::Admin(Admin::Stats) => {
            let missing =
                status.missing.iter().map(|it| OffsetSpan { first: it.first, last: it.last });
            let cluster = ClusterStats {
                cluster_id: status.cluster.map(String::from),
                role: "healing",
                term: status.term.0,
                missing: missing.collect(),
                ..ClusterStats::default()
            };
            Ok(Reply::WalStatsOk(Box::new(admin::stats_of_process(home.findings(), Some(cluster)))))
        }
        _ => Err(Code::Unavailable.because(status.text)),
    }
}
