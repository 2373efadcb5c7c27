//! Tells from a connection's first bytes what it is.

/// What a member sends first. No text, in UTF-8 or UTF-16, starts with this byte and makes sense.
pub(crate) const MEMBER_MAGIC: &[u8; 8] = b"\xF7walnode";

/// The number of first bytes that is always enough to tell the protocol.
pub(super) const OPENING_BYTES: usize = 8;

/// The header of a TLS record that holds a handshake.
const TLS_HANDSHAKE: &[u8] = b"\x16\x03";

/// A browser sends any other method only after it has asked with `OPTIONS`. `PRI` opens HTTP/2.
const HTTP_METHODS: [&str; 10] = [
    "GET ", "HEAD ", "POST ", "PUT ", "DELETE ", "CONNECT ", "OPTIONS ", "TRACE ", "PATCH ", "PRI ",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Opening {
    Member,
    Tls,
    Http,
    /// Anything else.
    Client,
}

impl Opening {
    /// `None` until there are enough bytes to tell.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let http = HTTP_METHODS.map(|method| (method.as_bytes(), Self::Http));
        let others = [(&MEMBER_MAGIC[..], Self::Member), (TLS_HANDSHAKE, Self::Tls)];
        let mut is_open = false;
        for (start, opening) in others.into_iter().chain(http) {
            if bytes.starts_with(start) {
                return Some(opening);
            }
            is_open |= start.starts_with(bytes);
        }
        (!is_open).then_some(Self::Client)
    }
}
