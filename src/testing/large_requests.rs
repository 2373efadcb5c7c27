//! Large requests of every type and shape, each held to a bound on memory and on work for each byte.
//!
//! A request is followed from its first byte, through the log and the state, to its encoded reply. So
//! are the reads of what it stored. Memory is the most that was allocated at once, and work is all
//! that was ever allocated. Both are the same in every run, which no measure of time is. Work that
//! allocates nothing, such as scanning the same text again, is not seen.

use fastrand::Rng;

use super::disk::SimDisk;
use super::lone::open;
use crate::protocol::{Encoder, Framer, Incoming, Request, answer_bytes};
use crate::service::{self, LoneNode};
use crate::state::topics::{PartitionId, Topics};
use crate::store::cause::Cause;
use crate::units::Offset;

/// Input comes in pieces of this size, so that whatever is done again for each piece adds up.
const PIECE_BYTES: usize = 256;

const MESSAGE_LIMIT_BYTES: usize = 128 << 20;

/// What each message may cost besides its bytes,
const MESSAGE_BYTES: u64 = 4 << 10;

/// and each item of a list that is decoded, such as `keys`. Their number has a limit of its own.
const ITEM_BYTES: u64 = 512;

/// What the log and the simulated disk take for their first entry, however small it is.
const FIRST_ENTRY_BYTES: u64 = 192 << 10;

/// The bounds, in bytes allocated for each byte of input. Objects of tiny fields come closest to both.
const MAX_MEMORY: u64 = 13;
const MAX_WORK: u64 = 128;

/// A request of each type that has fields. Each `@name` is a place for a value.
const REQUESTS: [&str; 26] = [
    r#"{"type":"init","node_id":@text,"node_ids":@list}"#,
    r#"{"type":"echo","echo":@text,"msg_id":@number}"#,
    r#"{"type":"wal_append","payload":@text}"#,
    r#"{"type":"wal_append","payload_base64":@text}"#,
    r#"{"type":"wal_read","offset":@number}"#,
    r#"{"type":"wal_scan","offset":0,"max_entries":@number,"wait_ms":@number}"#,
    r#"{"type":"wal_compact","snapshot_at_offset":@number}"#,
    r#"{"type":"wal_recover","wal_entries":@list}"#,
    r#"{"type":"wal_recover","wal_entries":[{"offset":0,"payload":@text,"checksum":@text}]}"#,
    r#"{"type":"wal_segment_config","max_segment_bytes":@number}"#,
    r#"{"type":"fsync_benchmark","entries":1,"strategies":@list}"#,
    r#"{"type":"read","key":@text}"#,
    r#"{"type":"write","key":@text,"value":@text,"producer":@text,"sequence":0}"#,
    r#"{"type":"cas","key":@text,"from":@text,"to":@text,"create_if_not_exists":@flag}"#,
    r#"{"type":"send","key":@text,"msg":@text}"#,
    r#"{"type":"poll","offsets":@map}"#,
    r#"{"type":"poll","offsets":{@text:9}}"#,
    r#"{"type":"commit_offsets","offsets":@map}"#,
    r#"{"type":"list_committed_offsets","keys":@list}"#,
    r#"{"type":"partition_append","topic":@text,"partition":0,"message":@text,"expected_offset":0}"#,
    r#"{"type":"partition_read","topic":@text,"partition":@number,"offset":0}"#,
    r#"{"type":"commit_offset","group":@text,"topic":"k","partition":0,"offset":1}"#,
    r#"{"type":"fetch_offset","group":@text,"topic":"k","partition":0}"#,
    r#"{"type":"member_remove","name":@text}"#,
    r#"{"type":@text,@text:1,"options":@map}"#,
    r#"{"src":@text,"dest":@text,"body":@map}"#,
];

/// What stands in each kind of place while another holds the large value.
const SMALL_VALUES: [(&str, &str); 5] = [
    ("text", r#""k""#),
    ("number", "1"),
    ("flag", "true"),
    ("list", r#"["k"]"#),
    ("map", r#"{"type":"wal_info"}"#),
];

const READS_OF_WHAT_WAS_STORED: &str = r#"
    {"type":"wal_scan","offset":0}
    {"type":"read","key":"k"}
    {"type":"poll","offsets":{"k":0}}
    {"type":"wal_recover"}
"#;

/// A start, a part that is repeated, and an end. Each `#` becomes the number of its repetition.
type Shape = [String; 3];

fn shape(start: &str, repeated: &str, end: &str) -> Shape {
    [start, repeated, end].map(str::to_owned)
}

fn grow([start, repeated, end]: &Shape, size_bytes: usize) -> String {
    let (mut text, mut number) = (start.clone(), 0);
    while text.len() < size_bytes {
        text += &repeated.replace('#', &format!("{number:x}"));
        number += 1;
    }
    text + end
}

fn values() -> Vec<Shape> {
    let (lists, objects) = ("[".repeat(120), r#"{"":"#.repeat(120));
    vec![
        shape("\"", "AAAA", "\""),
        shape("\"set k=", r#"\u0001\"\n"#, "\""),
        shape("\"", "\x7F\x7F\u{80}", "\""),
        shape("1", "0", ""),
        shape("1.", "0", ""),
        shape("[", " ", r#""k"]"#),
        shape("[", "0,", "0]"),
        shape("[", r#""","#, r#""k"]"#),
        shape("[", r#"{"offset":0,"payload":"set #=","checksum":"valid"},"#, "{}]"),
        shape("{", r##""#":0,"##, r#""":0}"#),
        shape("{", r#""\n#":[],"#, r#""":0}"#),
        shape(&lists, "0,", &format!("0{}", "]".repeat(120))),
        shape(&format!("{objects}["), r#"{"":0},"#, &format!("0]{}", "}".repeat(120))),
        shape("", "[", ""),
    ]
}

/// Input that is large in some other way than by one value.
fn layouts() -> Vec<Shape> {
    let extras = |field: &str| {
        format!("{{\"type\":\"wal_scan\",\"offset\":0{}}}\n", format!(",{field}").repeat(990))
    };
    vec![
        shape("", "{}", ""),
        shape("", "x\n", ""),
        shape("\"", "\x7F", "\""),
        shape("", " \t\r\n", "{}"),
        shape("// ", "x", "\n{}"),
        shape("[", r#"{"type":"echo","echo":0},"#, "]"),
        shape("[{},", "0,", "]"),
        shape("", "{\"type\":\"wal_infoo\"}\n", ""),
        shape("", "{\"type\":\"wal_info\",\"trace\":0}\n", ""),
        shape("", &extras(r#""a":0"#), ""),
        shape("", &extras(r#""entires":[]"#), ""),
        shape("", &extras(&format!(r#""{}":0"#, "s".repeat(64))), ""),
        shape("{\"type\":\"echo\",\"echo\":[\n", "0,\n", "0]}"),
        shape("{\"type\":\"echo\",\"echo\":[\n", "{\"a\":{}},\n", "0]}"),
        shape("{\"type\":\"echo\",\"echo\":\n{\"a\":\"", "x", "\"}\n}"),
        shape("{\"type\":\"echo\",\"echo\":\n{}}", "{}", ""),
        shape("{\"type\":\"echo\",\"echo\":\n\"", "” ", "\n"),
        shape(r#"{"type":"echo","echo":{"$serde_json::private::RawValue":""#, "x", "\"}}"),
        shape(
            &format!(
                r#"{{"type":"list_committed_offsets"{},"keys":["k""#,
                r#","topic":"k""#.repeat(990)
            ),
            " ",
            "]}",
        ),
    ]
}

/// `request` once for each of its places, with `value` there.
fn with_each_place_filled(request: &str, value: &str) -> Vec<String> {
    let (start, places) = request.split_once('@').unwrap();
    let fill = |large: usize| {
        let places = places.split('@').enumerate().map(|(index, part)| {
            let (name, small) = SMALL_VALUES.iter().find(|it| part.starts_with(it.0)).unwrap();
            [if index == large { value } else { small }, &part[name.len()..]].concat()
        });
        start.to_owned() + &places.collect::<String>()
    };
    (0..places.split('@').count()).map(fill).collect()
}

/// What a connection does, without the socket and the threads.
struct Connection {
    node: LoneNode,
    framer: Framer,
    encoder: Encoder,
    messages: u64,
    has_stored: bool,
}

impl Connection {
    fn new() -> Self {
        let node = LoneNode::new(open(&SimDisk::new(0), 1 << 30), 16 << 20);
        let framer = Framer::for_connection(MESSAGE_LIMIT_BYTES);
        Self { node, framer, encoder: Encoder::default(), messages: 0, has_stored: false }
    }

    fn send(&mut self, input: &[u8]) {
        for piece in input.chunks(PIECE_BYTES).chain([&b""[..]]) {
            let mut messages = Vec::new();
            self.framer.feed(piece, &mut |message| {
                messages.push(message.map_write(|write| service::prepare(write, || 0)));
            });
            self.framer.shrink();
            assert!(messages.len() <= PIECE_BYTES, "{} messages came at once", messages.len());
            messages.into_iter().for_each(|message| self.answer(message));
        }
        self.framer = Framer::for_connection(MESSAGE_LIMIT_BYTES);
    }

    fn answer(&mut self, mut message: Incoming<service::Prepared>) {
        self.messages += 1;
        let mut group = self.node.queue(std::slice::from_mut(&mut message));
        group.commit();
        let Incoming::Request { reply_to, request, .. } = message else { return };
        self.has_stored |= matches!(request, Ok(Request::Write(_)));
        let requester = || Cause::Request("a test".to_owned());
        let answer = request.and_then(|request| self.node.answer(request, &mut group, requester));
        let counted_bytes = reply_to.size_bytes() + answer_bytes(&answer);
        self.encoder.reserve(counted_bytes);
        self.encoder.reply(&reply_to, &answer);
        let reply = self.encoder.take();
        assert!(reply.len() <= counted_bytes + 256, "{counted_bytes} of {} counted", reply.len());
    }
}

/// Sends `input`, which has up to `items` items that are decoded, and then reads what it stored.
#[track_caller]
fn check(input: &[u8], items: u64) {
    let mut connection = Connection::new();
    for (step, text) in [("sending", input), ("reading", READS_OF_WHAT_WAS_STORED.as_bytes())] {
        let allocated = allocation_counter::measure(|| connection.send(text));
        let log_bytes = if connection.has_stored { FIRST_ENTRY_BYTES } else { 0 };
        let for_each_byte = |allocated_bytes: u64, messages| {
            let granted_bytes = messages * MESSAGE_BYTES + items * ITEM_BYTES + log_bytes;
            allocated_bytes.saturating_sub(granted_bytes).div_ceil(input.len() as u64)
        };
        let memory = for_each_byte(allocated.bytes_max, 1);
        let work = for_each_byte(allocated.bytes_total, std::mem::take(&mut connection.messages));
        let [start, end] = [&input[..90], &input[input.len() - 40..]].map(String::from_utf8_lossy);
        assert!(
            memory <= MAX_MEMORY && work <= MAX_WORK,
            "{step} took {memory} bytes of memory and {work} of work for each of {start:?} … {end:?}"
        );
    }
}

fn size_bytes(rng: &mut Rng) -> usize {
    rng.usize(8 << 10..16 << 10)
}

#[test]
fn a_large_value_in_any_place_of_any_request_costs_no_more_than_its_bytes_allow() {
    let mut rng = Rng::with_seed(1);
    for shape in values() {
        for request in REQUESTS {
            let value = grow(&shape, size_bytes(&mut rng));
            let has_list = request.contains("@list") || request.contains("@map");
            let items = if has_list { value.matches(',').count() as u64 } else { 0 };
            for input in with_each_place_filled(request, &value) {
                check(input.as_bytes(), items);
            }
        }
    }
}

#[test]
fn input_of_any_layout_costs_no_more_than_its_bytes_allow() {
    let mut rng = Rng::with_seed(1);
    for shape in layouts() {
        let text = grow(&shape, 4 * size_bytes(&mut rng));
        check(text.as_bytes(), 0);
        check(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), 0);
        let without_x = |byte| if byte == b'x' { 0xFF } else { byte };
        if text.contains("xx") {
            check(&text.bytes().map(without_x).collect::<Vec<_>>(), 0);
        }
    }
}

#[test]
fn what_would_grow_the_most_is_refused() {
    let refusal = |request: String| {
        let mut found = Vec::new();
        Framer::for_connection(MESSAGE_LIMIT_BYTES).feed((request + "\n").as_bytes(), &mut |it| {
            match it {
                Incoming::Request { request: Err(failure), .. } => found.push(failure.text),
                Incoming::Unanswerable { problem, .. } => found.push(problem),
                _ => {}
            }
        });
        found.concat()
    };
    let name = "\x7F".repeat(6 << 20);
    for request in [
        format!(r#"{{"type":"echo","echo":"{name}"}}"#),
        format!(r#"{{"type":"poll","offsets":{{"{name}":1}}}}"#),
        format!(r#"{{"type":"list_committed_offsets","keys":["{name}"]}}"#),
    ] {
        assert!(refusal(request).contains("on what a reply repeats"));
    }
    let name = "x".repeat(100_000);
    let addressed = format!(r#"{{"src":"{name}","dest":"n1","body":{{"type":"wal_info"}}}}"#);
    assert!(refusal(addressed).contains("`src` or `dest` is over the limit"));
    assert!(refusal(format!(r#"{{"type":"member_lead","name":"{name}"}}"#)).contains("255 bytes"));
    let fields = r#""":0,"#.repeat(4_000_000);
    assert!(
        refusal(format!(r#"{{"type":"read","key":{{{fields}"":0}}}}"#)).contains("fields in all")
    );
}

#[test]
fn messages_to_topics_with_long_names_leave_no_copies_of_those() {
    let names = ["a", "b"].map(|letter| letter.repeat(10_000));
    let mut topics = Topics::default();
    let allocated = allocation_counter::measure(|| {
        for (entry, name) in (0..200).zip(names.iter().cycle()) {
            let id = PartitionId::new(name, 0);
            topics.send(id, Offset(entry), 1);
        }
    });
    assert!(allocated.bytes_current < 100_000, "{allocated:?}");
}
