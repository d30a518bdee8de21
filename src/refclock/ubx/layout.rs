//! The payloads of the UBX messages that tockd reads: their lengths, the offsets of their fields,
//! and their flags. Integers are little-endian, and u-blox's names for the fields are in brackets.
//!
//! A `CALENDAR` field is a UTC time in seven bytes: a u16 year, then month, day, hour, minute and
//! second. It is rounded to 10 ms, and `NANOS` gives the rest.

/// NAV-PVT, the navigation solution.
pub mod nav_pvt {
    pub const LENGTH: u8 = 92;
    pub const OLD_FIRMWARE_LENGTH: u8 = 84;

    pub const CALENDAR: usize = 4;
    pub const VALIDITY: usize = 11;
    /// The time's accuracy, as a u32 in nanoseconds (tAcc).
    pub const ACCURACY: usize = 12;
    /// The fraction of the second, as an i32 in nanoseconds (nano).
    pub const NANOS: usize = 16;
    pub const FIX_TYPE: usize = 20;
    pub const FIX_FLAGS: usize = 21;

    /// The bits of `VALIDITY` that a usable time needs (validDate, validTime and fullyResolved).
    pub const VALID_AND_RESOLVED: u8 = 0x07;
    /// The bit of `FIX_FLAGS` that marks a good fix (gnssFixOK).
    pub const FIX_OK: u8 = 0x01;

    // The values of `FIX_TYPE` that come from satellites.
    pub const FIX_2D: u8 = 2;
    pub const FIX_3D: u8 = 3;
    pub const FIX_WITH_DEAD_RECKONING: u8 = 4;
    /// The usual state of a timing receiver, whose position is fixed.
    pub const FIX_TIME_ONLY: u8 = 5;
}

/// NAV-TIMEUTC, the UTC time of the navigation solution.
pub mod nav_timeutc {
    pub const LENGTH: u8 = 20;

    /// The time's accuracy, as a u32 in nanoseconds (tAcc).
    pub const ACCURACY: usize = 4;
    /// The fraction of the second, as an i32 in nanoseconds (nano).
    pub const NANOS: usize = 8;
    pub const CALENDAR: usize = 12;
    pub const VALIDITY: usize = 19;

    // The bits of `VALIDITY` (validTOW, validWKN and validUTC).
    pub const VALID_TIME_OF_WEEK: u8 = 0x01;
    pub const VALID_WEEK: u8 = 0x02;
    pub const VALID_UTC: u8 = 0x04;
}

/// NAV-TIMELS, the count of leap seconds and the next change to it.
pub mod nav_timels {
    pub const LENGTH: u8 = 24;

    pub const COUNT_SOURCE: usize = 8;
    /// GPS-UTC, as an i8 in seconds (currLs).
    pub const COUNT: usize = 9;
    pub const CHANGE_SOURCE: usize = 10;
    /// The sign of the coming leap second, or zero, as an i8 (lsChange).
    pub const CHANGE: usize = 11;
    /// The seconds until the leap second, as an i32. They are negative for one that is past.
    pub const SECONDS_TO_CHANGE: usize = 12;
    pub const VALIDITY: usize = 23;

    // The values of `COUNT_SOURCE`.
    pub const SOURCE_FIRMWARE_DEFAULT: u8 = 0;
    pub const SOURCE_GPS: u8 = 2;
    pub const SOURCE_UNKNOWN: u8 = 255;

    // The bits of `VALIDITY` (validCurrLs and validTimeToLsEvent).
    pub const VALID_COUNT: u8 = 0x01;
    pub const VALID_SECONDS_TO_CHANGE: u8 = 0x02;
}

/// TIM-TP, which describes the next pulse.
pub mod tim_tp {
    pub const LENGTH: u8 = 16;

    /// How early the pulse will be, as an i32 in picoseconds (qErr).
    pub const QUANTISATION_ERROR: usize = 8;
    pub const FLAGS: usize = 14;

    // The bits of `FLAGS`.
    pub const TIME_BASE_IS_UTC: u8 = 0x01;
    pub const UTC_AVAILABLE: u8 = 0x02;
    pub const QUANTISATION_ERROR_INVALID: u8 = 0x10;
}
