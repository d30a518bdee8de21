//! NTP over PTP (RFC 10030): an NTP packet inside a unicast PTP event message, which NICs that
//! timestamp nothing but PTP will timestamp, and which transparent clocks will correct.

use zerocopy::big_endian::{I64, U16};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::trailer::{FIELD_HEADER_LEN, Trailer, field_header};
use crate::time::NANOS;

/// The UDP port of PTP's event messages.
pub const PORT: u16 = 319;

const SYNC: u8 = 0;
const DELAY_REQUEST: u8 = 1;
const VERSION_2: u8 = 0x02;
const VERSION_2_1: u8 = 0x12;
const DEFAULT_DOMAIN: u8 = 123;
const UNICAST_FLAG: u16 = 0x0400;

/// The two types of PTP's organisation extension TLV, and the type that chrony 4.2 to 4.8 use.
const ORGANISATION_TLV: u16 = 0x0003;
const ORGANISATION_TLV_2_1: u16 = 0x8000;
const EXPERIMENTAL_TLV: u16 = 0x2023;
/// What precedes the NTP packet in an organisation extension: IANA's OUI, subtype 1 and padding.
const NTP_SUBTYPE: [u8; 8] = [0x00, 0x00, 0x5e, 0x00, 0x00, 0x01, 0, 0];

/// The Network Correction extension field, and its forerunner in chrony 4.5 to 4.8.
const CORRECTION_FIELD: u16 = 0x010a;
const EXPERIMENTAL_CORRECTION_FIELD: u16 = 0xf324;
const EXPERIMENTAL_MAGIC: [u8; 4] = [0x07, 0xac, 0x2c, 0xeb];
const CORRECTION_FIELD_LEN: usize = 28;

/// A PTP header, the body of a Sync or Delay_Req message, and the head of one TLV.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Head {
    message_type: u8,
    version: u8,
    length: U16,
    domain: u8,
    minor_sdo_id: u8,
    flags: U16,
    /// The time spent in transparent clocks, in nanoseconds as a 48.16 number.
    correction: I64,
    type_specific_and_source_port: [u8; 14],
    sequence: U16,
    control_interval_and_origin: [u8; 12],
    tlv_type: U16,
    tlv_length: U16,
}

/// How an NTP packet is wrapped. A reply is wrapped as its request was.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wrapping {
    message_type: u8,
    version: u8,
    domain: u8,
    tlv_type: u16,
}

pub struct Message {
    pub wrapping: Wrapping,
    pub correction_nanos: i64,
}

impl Message {
    /// Returns `None` unless the UDP `payload` is an event message that holds an NTP packet, from
    /// `Wrapping::header_len` to its end.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (head, value) = Head::ref_from_prefix(payload).ok()?;
        let holds_ntp = match head.tlv_type.get() {
            ORGANISATION_TLV | ORGANISATION_TLV_2_1 => {
                value.len() >= NTP_SUBTYPE.len() && value.starts_with(&NTP_SUBTYPE[..6])
            }
            other => other == EXPERIMENTAL_TLV,
        };
        let is_valid = holds_ntp
            && matches!(head.message_type, SYNC | DELAY_REQUEST)
            && matches!(
                (head.version, head.minor_sdo_id),
                (VERSION_2, _) | (VERSION_2_1, 0)
            )
            && head.flags == UNICAST_FLAG
            && usize::from(head.length.get()) == payload.len()
            && usize::from(head.tlv_length.get()) == value.len();
        is_valid.then_some(Self {
            wrapping: Wrapping {
                message_type: head.message_type,
                version: head.version,
                domain: head.domain,
                tlv_type: head.tlv_type.get(),
            },
            correction_nanos: head.correction.get() >> 16,
        })
    }
}

/// How NTP packets travel through a socket.
#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Udp,
    Ptp,
}

impl Transport {
    /// The NTP packet in a UDP payload.
    #[inline]
    pub fn packet_in(self, payload: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Udp => Some(payload),
            Self::Ptp => wrapped_packet(payload),
        }
    }
}

/// The NTP packet in a PTP message.
fn wrapped_packet(payload: &[u8]) -> Option<&[u8]> {
    payload.get(Message::parse(payload)?.wrapping.header_len()..)
}

impl Wrapping {
    pub const STANDARD: Self = Self {
        message_type: DELAY_REQUEST,
        version: VERSION_2,
        domain: DEFAULT_DOMAIN,
        tlv_type: ORGANISATION_TLV,
    };
    /// The form of chrony 4.2 to 4.8.
    pub const EXPERIMENTAL: Self = Self {
        tlv_type: EXPERIMENTAL_TLV,
        ..Self::STANDARD
    };

    fn subtype(&self) -> &'static [u8] {
        if self.tlv_type == EXPERIMENTAL_TLV {
            &[]
        } else {
            &NTP_SUBTYPE
        }
    }

    /// How many bytes precede the NTP packet.
    pub fn header_len(&self) -> usize {
        size_of::<Head>() + self.subtype().len()
    }

    /// Writes those bytes at the start of a whole `message`. Some NICs match a transmit timestamp
    /// to its message by `sequence`.
    pub fn write_header(&self, message: &mut [u8], sequence: u16) -> Option<()> {
        let length = u16::try_from(message.len()).ok()?;
        let (head, value) = Head::mut_from_prefix(message).ok()?;
        *head = Head {
            message_type: self.message_type,
            version: self.version,
            length: length.into(),
            domain: self.domain,
            flags: UNICAST_FLAG.into(),
            sequence: sequence.into(),
            tlv_type: self.tlv_type.into(),
            tlv_length: U16::new(value.len() as u16),
            ..Head::new_zeroed()
        };
        let subtype = self.subtype();
        value.get_mut(..subtype.len())?.copy_from_slice(subtype);
        Some(())
    }

    pub fn wrap(&self, packet: &[u8], sequence: u16) -> Option<Vec<u8>> {
        let mut message = vec![0; self.header_len()];
        message.extend(packet);
        self.write_header(&mut message, sequence)?;
        Some(message)
    }
}

/// The extension field that tells a client of its request's correction, if the request has one of
/// the kind. It is as long as the request's, so the reply grows no longer than the request.
pub fn correction_field(request: &Trailer<'_>, nanos: i64) -> Option<[u8; CORRECTION_FIELD_LEN]> {
    let body_len = CORRECTION_FIELD_LEN - FIELD_HEADER_LEN;
    let (kind, prefix) = request.fields().find_map(|field| {
        let prefix: &[u8] = match field.kind {
            CORRECTION_FIELD => &[],
            EXPERIMENTAL_CORRECTION_FIELD => &EXPERIMENTAL_MAGIC,
            _ => return None,
        };
        let is_valid = field.body.len() == body_len && field.body.starts_with(prefix);
        is_valid.then_some((field.kind, prefix))
    })?;
    let seconds_32_32 = ((i128::from(nanos) << 32) / i128::from(NANOS)) as i64;
    let mut field = [0; CORRECTION_FIELD_LEN];
    let (header, body) = field.split_first_chunk_mut()?;
    *header = field_header(kind, body_len);
    body[..prefix.len()].copy_from_slice(prefix);
    *body[prefix.len()..].first_chunk_mut()? = seconds_32_32.to_be_bytes();
    Some(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_have_their_published_layout_and_nothing_else_is_taken() {
        let packet = [0x23; 48];
        for (wrapping, length, tlv) in [
            (Wrapping::STANDARD, "0068", "0003003800005e0000010000"),
            (Wrapping::EXPERIMENTAL, "0060", "20230030"),
        ] {
            let mut message = wrapping.wrap(&packet, 0x0102).unwrap();
            let zeros = |count: usize| "00".repeat(count);
            let header = format!("0102{length}7b000400{}0102{}{tlv}", zeros(22), zeros(12));
            assert_eq!(hex::encode(&message), header + &hex::encode(packet));
            assert_eq!(wrapped_packet(&message), Some(&packet[..]));

            for position in [0, 1, 2, 3, 6, 7, 44, 45, 46, 47] {
                let mut altered = message.clone();
                altered[position] ^= 0x08;
                assert_eq!(wrapped_packet(&altered), None, "byte {position}");
            }
            assert!((0..message.len()).all(|cut| wrapped_packet(&message[..cut]).is_none()));
            message[8..16].copy_from_slice(&(1500i64 << 16).to_be_bytes());
            assert_eq!(Message::parse(&message).unwrap().correction_nanos, 1500);
        }
    }
}
