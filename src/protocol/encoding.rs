//! Turns UTF-16 input, as PowerShell writes it, into UTF-8. Anything else passes through unchanged.

use encoding_rs::{Decoder, DecoderResult, UTF_16BE, UTF_16LE};

/// Stands in for a broken code unit. It is not UTF-8 either, so its line is refused like any such.
const INVALID: u8 = 0xFF;

pub(super) enum Encoding {
    /// Holds the first byte until the second comes.
    Unknown(Vec<u8>),
    Utf8,
    Utf16(Decoder),
}

impl Encoding {
    /// `input` as UTF-8, either itself or written to `scratch`.
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        last: bool,
        scratch: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        scratch.clear();
        match self {
            Self::Utf8 => return input,
            Self::Utf16(decoder) => transcode(decoder, input, last, scratch),
            Self::Unknown(start) => {
                start.extend_from_slice(input);
                // JSON starts with ASCII, so a zero byte gives away UTF-16 without its mark.
                let utf16 = match start[..] {
                    [] | [_] if !last => return &[],
                    [0xFF, 0xFE, ..] | [1..0x80, 0, ..] => UTF_16LE,
                    [0xFE, 0xFF, ..] | [0, 1..0x80, ..] => UTF_16BE,
                    _ => {
                        std::mem::swap(start, scratch);
                        *self = Self::Utf8;
                        return scratch;
                    }
                };
                let mut decoder = utf16.new_decoder_without_bom_handling();
                transcode(&mut decoder, start, last, scratch);
                *self = Self::Utf16(decoder);
            }
        }
        scratch
    }
}

fn transcode(decoder: &mut Decoder, mut input: &[u8], last: bool, output: &mut Vec<u8>) {
    let mut piece = [0; 4096];
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(input, &mut piece, last);
        output.extend_from_slice(&piece[..written]);
        input = &input[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => output.push(INVALID),
        }
    }
}
