//! Runs one connection's requests so that each sees those before it, and none after it.
//!
//! Writes keep their order by themselves, so they start as they come, and many are in flight. Any
//! other request *stands alone*: it starts when all before it are answered, and nothing starts until
//! it is. Reads that follow each other stand alone together.

use std::collections::VecDeque;
use std::future::{pending, ready};
use std::sync::Arc;

use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::Instant;

use super::replies::{Replies, memory_to_encode};
use super::requests::Taken;
use super::roles;
use super::shared::Shared;
use crate::protocol::request::Admin;
use crate::protocol::{Answer, Failure, Reply, ReplyTo, Request, answer_bytes};
use crate::service::{
    self, ALLOWANCE_BYTES, Account, Later, Prepared, READS_AT_ONCE, Reading, Service,
};
use crate::store::cause::Cause;
use crate::units::Offset;

pub(super) struct Pipeline {
    shared: Arc<Shared>,
    /// Names this connection's client, should it ask for a compaction or a backup.
    requester: Arc<str>,
    /// The requests in flight, with their sizes, oldest first.
    started: VecDeque<(ReplyTo, usize)>,
    /// The answers to the first of those,
    answers: VecDeque<Answer>,
    /// and to the others.
    in_flight: FuturesOrdered<Later<Vec<Answer>>>,
    /// The later requests. One that stands alone stays here until it has its reply, since it may
    /// have to be run again.
    queue: VecDeque<Taken>,
    head: Head,
    /// If the first of the queue is a read that found nothing, when its wait ends.
    deadline: Option<Instant>,
    /// If the head's answer was dropped for lack of memory, the size that it needed. That much is
    /// reserved while the request runs again. Otherwise all connections that wait for memory would
    /// run at once, and most would drop their answers again.
    dropped_bytes: usize,
    /// Whether the state may lack one of this connection's writes. A follower applies a write
    /// only after the leader has acknowledged it.
    may_lack_writes: bool,
    size_bytes: usize,
}

/// How far the request at the head of the queue has come, if it stands alone.
enum Head {
    Unstarted,
    Running(Later<Reading>),
    Answered(Reading),
    /// A read with `wait_ms` waits for entries.
    Waiting(Later<()>),
}

impl Pipeline {
    pub fn new(shared: Arc<Shared>, requester: Arc<str>) -> Self {
        Self {
            shared,
            requester,
            started: VecDeque::new(),
            answers: VecDeque::new(),
            in_flight: FuturesOrdered::new(),
            queue: VecDeque::new(),
            head: Head::Unstarted,
            deadline: None,
            dropped_bytes: 0,
            may_lack_writes: false,
            size_bytes: 0,
        }
    }

    pub fn push(&mut self, taken: Vec<Taken>) {
        self.size_bytes += taken.iter().map(|it| it.size_bytes).sum::<usize>();
        if self.queue.is_empty() {
            self.queue = taken.into();
        } else {
            self.queue.extend(taken);
        }
    }

    /// The size of the requests that have no reply yet. A read that waits is charged to the registry instead.
    pub fn size_bytes(&self) -> usize {
        match self.head {
            Head::Waiting(_) => self.size_bytes - self.queue[0].size_bytes,
            Head::Running(_) => self.size_bytes + self.dropped_bytes,
            Head::Unstarted | Head::Answered(_) => self.size_bytes,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.started.is_empty() && self.queue.is_empty()
    }

    /// Whether the node is at work on a request. A read that waits for entries is no work.
    pub fn is_working(&self) -> bool {
        !self.in_flight.is_empty() || matches!(self.head, Head::Running(_))
    }

    /// Whether its only request is a read that waits for entries.
    pub fn is_waiting(&self) -> bool {
        matches!(self.head, Head::Waiting(_))
    }

    /// Makes all replies that there is room for, and starts all requests that can start. A read
    /// waits for entries only while the client can still send (`more_may_come`), and has sent no
    /// later request.
    pub fn advance(&mut self, replies: &mut Replies, account: &mut Account, more_may_come: bool) {
        self.reply_to_started(replies, account);
        match std::mem::replace(&mut self.head, Head::Unstarted) {
            Head::Answered(reading) => self.reply_to_head(reading, replies, account, more_may_come),
            Head::Waiting(_) if !more_may_come || self.queue.len() > 1 => {}
            other => self.head = other,
        }
        if matches!(self.head, Head::Unstarted) {
            while self.start_in_flight() {}
            if self.started.is_empty() && replies.may_take_more(account) {
                self.start_head();
            }
        }
        if !self.is_working() && self.started.is_empty() && self.queue.len() <= 1 {
            self.started.shrink_to_fit();
            self.answers.shrink_to_fit();
            self.queue.shrink_to_fit();
        }
    }

    /// Returns when there is reason to [advance](Self::advance). Dropping this loses nothing.
    pub async fn progress(&mut self) {
        match &mut self.head {
            Head::Running(reading) => self.head = Head::Answered(reading.await),
            Head::Waiting(woken) => {
                woken.await;
                self.head = Head::Unstarted;
            }
            Head::Unstarted | Head::Answered(_) => match self.in_flight.next().await {
                Some(answers) if self.answers.is_empty() => self.answers = answers.into(),
                Some(answers) => self.answers.extend(answers),
                None => pending().await,
            },
        }
    }

    /// For a client that has gone. Its requests hold their memory until the node is done with them.
    pub async fn finish_work(&mut self) {
        while self.is_working() {
            self.progress().await;
        }
    }

    fn service(&self) -> Arc<dyn Service> {
        self.shared.backend.service.clone()
    }

    fn reply_to_started(&mut self, replies: &mut Replies, account: &mut Account) {
        while let Some(answer) =
            self.answers.pop_front_if(|it| !replies.is_full() && replies.can_afford(it, account))
        {
            let (reply_to, size_bytes) = self.started.pop_front().expect("it has an answer");
            self.size_bytes -= size_bytes;
            replies.push(reply_to, answer, account);
        }
    }

    /// An answer that there is no memory for is dropped, and made anew later.
    fn reply_to_head(
        &mut self,
        reading: Reading,
        replies: &mut Replies,
        account: &mut Account,
        more_may_come: bool,
    ) {
        for mut answer in reading.answers {
            if more_may_come
                && self.queue.len() == 1
                && answer.as_ref().is_ok_and(Reply::is_empty_page)
            {
                match self.start_waiting(reading.seen) {
                    Ok(true) => return,
                    Ok(false) => {}
                    Err(refusal) => answer = Err(refusal),
                }
            }
            let request = self.queue[0].request.as_ref();
            if request.is_ok_and(roles::is_read_only) && !replies.can_afford(&answer, account) {
                self.dropped_bytes = memory_to_encode(answer_bytes(&answer));
                return;
            }
            self.may_lack_writes &= !(answer.is_ok() && request.is_ok_and(sees_writes));
            let taken = self.queue.pop_front().expect("it has an answer");
            self.size_bytes -= taken.size_bytes;
            (self.deadline, self.dropped_bytes) = (None, 0);
            replies.push(taken.reply_to, answer, account);
        }
    }

    /// Has the read at the head wait for entries from `seen` on. False if it has no time left.
    fn start_waiting(&mut self, seen: Offset) -> Result<bool, Failure> {
        let Taken { request: Ok(Request::Query(query)), size_bytes, .. } = &mut self.queue[0]
        else {
            return Ok(false);
        };
        let now = Instant::now();
        let deadline = *self.deadline.get_or_insert(now + query.wait());
        if deadline <= now {
            return Ok(false);
        }
        // A small read is paid for by the allowance, so that large ones cannot crowd it out.
        let charge_bytes = size_bytes.saturating_sub(ALLOWANCE_BYTES);
        let woken = self.shared.backend.waits.wait(query, seen, charge_bytes, deadline)?;
        self.head = Head::Waiting(woken);
        Ok(true)
    }

    /// Starts the next requests, unless the first stands alone or there is none.
    fn start_in_flight(&mut self) -> bool {
        let answers = match self.queue.front().map(|taken| &taken.request) {
            Some(Ok(Request::Write(_))) => self.start_writes(),
            Some(Ok(Request::Session(_)) | Err(_)) => {
                let answer = match self.take_next() {
                    Ok(Request::Session(request)) => {
                        service::answer_session(request, self.service().owner())
                    }
                    Ok(_) => unreachable!("the head of the queue has changed"),
                    Err(failure) => Err(failure),
                };
                ready(vec![answer]).boxed()
            }
            _ => return false,
        };
        self.in_flight.push_back(answers);
        true
    }

    fn start_writes(&mut self) -> Later<Vec<Answer>> {
        let joins = |taken: &&Taken| match &taken.request {
            Ok(Request::Write(_)) => true,
            Ok(Request::Query(query)) => self.shared.backend.service.reads_among_writes(query),
            _ => false,
        };
        let count = self.queue.iter().take_while(joins).count();
        self.may_lack_writes = true;
        let size_bytes = self.queue.range(..count).map(|taken| taken.size_bytes).sum();
        let mut requests = Vec::with_capacity(count);
        requests.extend((0..count).filter_map(|_| self.take_next().ok()));
        let written = self.service().write(requests, size_bytes);
        match &self.shared.commits {
            Some(commits) => commits.time(written).boxed(),
            None => written,
        }
    }

    /// Moves the head of the queue among the requests in flight.
    fn take_next(&mut self) -> Result<Request<Prepared>, Failure> {
        let taken = self.queue.pop_front().expect("the caller has seen it");
        self.started.push_back((taken.reply_to, taken.size_bytes));
        taken.request
    }

    fn start_head(&mut self) {
        let Some(Taken { request: Ok(request), .. }) = self.queue.front() else { return };
        let service = self.service();
        let answer = match request {
            Request::Write(_) | Request::Session(_) => return,
            Request::Query(_) => return self.head = Head::Running(self.start_reads()),
            Request::Admin(request) => service.administer(request.clone()),
            Request::Compact(offset) => {
                service.compact(*offset, Cause::Request(self.requester.to_string()))
            }
            Request::Server(request) => service.operate(request.clone(), self.requester.clone()),
        };
        // The read barrier needs a leader, so it is used only if the state may lack this
        // connection's own writes.
        let must_order = self.may_lack_writes && sees_writes(request);
        let ordered = must_order.then(|| self.service().order_read());
        let answer = async move {
            if let Some(ordered) = ordered {
                ordered.await?;
            }
            answer.await
        };
        self.head = Head::Running(answer.map(|answer| Reading::of(vec![answer])).boxed());
    }

    fn start_reads(&self) -> Later<Reading> {
        let mut queries = self.queue.iter().take(READS_AT_ONCE).map_while(|it| match &it.request {
            Ok(Request::Query(query)) => Some(query.clone()),
            _ => None,
        });
        let service = self.service();
        // A read that has waited passed the read barrier when it came.
        if self.deadline.is_some() {
            return service.read_again(queries.next().expect("the head is a read"));
        }
        let queries: Vec<_> = queries.collect();
        Box::pin(async move {
            match service.clone().order_read().await {
                Ok(()) => service.read(queries).await,
                Err(failure) => Reading::of(queries.iter().map(|_| Err(failure.clone())).collect()),
            }
        })
    }
}

/// Whether the answer to a request that stands alone depends on the writes before it. Counters and
/// the cluster's status do not, and are wanted most when there is no leader.
fn sees_writes(request: &Request<Prepared>) -> bool {
    !matches!(request, Request::Admin(Admin::Stats) | Request::Server(_))
}
