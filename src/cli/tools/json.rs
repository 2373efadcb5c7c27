//! How the audit's results look in `--json`. Programs rely on these names.

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::audit::damage::{DamagedPlace, Span};
use crate::audit::forecast::{Forecast, Outcome};
use crate::audit::repair::losses::{Fate, Loss};

/// Serializes a struct as an object with these of its fields.
macro_rules! object {
    ($type:ty: $($field:ident),+) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut object = serializer.serialize_map(None)?;
                $(object.serialize_entry(stringify!($field), &self.$field)?;)+
                object.end()
            }
        }
    };
}

object!(Span: first, last);
object!(DamagedPlace: file, byte, offsets, open_ended, last_intact_offset, problem);
object!(Loss: offsets, fate, snapshot);
object!(Forecast: outcome, snapshot, replays, torn_bytes, leftovers);

impl Serialize for Fate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(match self {
            Self::Placeholder => "placeholder",
            Self::Compacted => "compacted",
            Self::Cut => "cut",
            Self::State => "state",
        })
    }
}

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(match self {
            Self::Creates => "creates",
            Self::Starts => "starts",
            Self::Refuses => "refuses",
        })
    }
}
