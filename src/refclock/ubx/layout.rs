//! The payloads of the UBX messages that tockd reads: their lengths, the offsets of their fields,
//! and their flags. Integers are little-endian, and u-blox's names for the fields are in brackets.
//!
//! A `CALENDAR` field is a UTC time in seven bytes: a u16 year, then month, day, hour, minute and
//! second. It is rounded to 10 ms, and `NANOS` gives the rest.

/// The epoch of a NAV message, as a u32 in milliseconds of the GPS week (iTOW).
pub const TIME_OF_WEEK: usize = 0;

/// NAV-PVT, the navigation solution.
pub mod nav_pvt {
    pub const LENGTH: usize = 92;
    pub const OLD_FIRMWARE_LENGTH: usize = 84;

    pub const CALENDAR: usize = 4;
    pub const VALIDITY: usize = 11;
    /// The time's accuracy, as a u32 in nanoseconds (tAcc).
    pub const ACCURACY: usize = 12;
    /// The fraction of the second, as an i32 in nanoseconds (nano).
    pub const NANOS: usize = 16;
    pub const FIX_TYPE: usize = 20;
    pub const FIX_FLAGS: usize = 21;
    pub const SATELLITES_USED: usize = 23;

    /// The bits of `VALIDITY` for the date and the time (validDate and validTime).
    pub const VALID_DATE_AND_TIME: u8 = 0x03;
    /// The bits of `VALIDITY` that a usable time needs (validDate, validTime and fullyResolved).
    pub const VALID_AND_RESOLVED: u8 = 0x07;
    /// The bit of `FIX_FLAGS` that marks a good fix (gnssFixOK).
    pub const FIX_OK: u8 = 0x01;

    // The values of `FIX_TYPE`.
    pub const FIX_DEAD_RECKONING: u8 = 1;
    pub const FIX_2D: u8 = 2;
    pub const FIX_3D: u8 = 3;
    pub const FIX_WITH_DEAD_RECKONING: u8 = 4;
    /// The usual state of a timing receiver, whose position is fixed.
    pub const FIX_TIME_ONLY: u8 = 5;
}

/// NAV-TIMEUTC, the UTC time of the navigation solution.
pub mod nav_timeutc {
    pub const LENGTH: usize = 20;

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
    pub const LENGTH: usize = 24;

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
    pub const LENGTH: usize = 16;

    /// How early the pulse will be, as an i32 in picoseconds (qErr).
    pub const QUANTISATION_ERROR: usize = 8;
    pub const FLAGS: usize = 14;

    // The bits of `FLAGS`.
    pub const TIME_BASE_IS_UTC: u8 = 0x01;
    pub const UTC_AVAILABLE: u8 = 0x02;
    pub const QUANTISATION_ERROR_INVALID: u8 = 0x10;
}

/// NAV-TIMEGPS, the GPS time of the navigation solution.
pub mod nav_timegps {
    pub const LENGTH: usize = 16;

    /// The weeks since 1980 as an i16, and a limit that keeps the date before the year 2200.
    pub const WEEK_NUMBER: usize = 8;
    pub const MAX_WEEK_NUMBER: i64 = 11_000;
    /// GPS-UTC, as an i8 in seconds (leapS).
    pub const LEAP_COUNT: usize = 10;
    pub const VALIDITY: usize = 11;
    /// The time's accuracy, as a u32 in nanoseconds (tAcc).
    pub const ACCURACY: usize = 12;

    // The bits of `VALIDITY` (towValid with weekValid, and leapSValid).
    pub const VALID_TIME: u8 = 0x03;
    pub const VALID_LEAP_COUNT: u8 = 0x04;
}

/// NAV-SOL, the navigation solution of receivers before the u-blox 7.
pub mod nav_sol {
    pub const LENGTH: usize = 52;

    pub const FIX_TYPE: usize = 10;
    pub const SATELLITES_USED: usize = 47;
}

/// NAV-STATUS, the state of the navigation engine.
pub mod nav_status {
    pub const LENGTH: usize = 16;

    pub const FIX_TYPE: usize = 4;
    /// The byte, and the first of the two bits, with the state of the spoofing detector.
    pub const SPOOFING: usize = 7;
    pub const SPOOFING_SHIFT: u32 = 3;
}

/// NAV-SAT, which has a block for each satellite. The last offsets are within a block.
pub mod nav_sat {
    pub const COUNT: usize = 5;
    pub const FIRST_BLOCK: usize = 8;
    pub const BLOCK_LENGTH: usize = 12;

    pub const SYSTEM: usize = 0;
    pub const NUMBER: usize = 1;
    pub const SIGNAL: usize = 2;
    pub const FLAGS: usize = 8;
    pub const USED: u8 = 0x08;
}

/// NAV-SVINFO, the older list of satellites. Its blocks lie where NAV-SAT's do.
pub mod nav_svinfo {
    pub const NUMBER: usize = 1;
    pub const FLAGS: usize = 2;
    pub const SIGNAL: usize = 4;
    pub const USED: u8 = 0x01;
}

/// MON-HW, the state of the hardware. Its length depends on the receiver's generation.
pub mod mon_hw {
    pub const MIN_LENGTH: usize = 56;

    pub const ANTENNA: usize = 20;
    /// The byte, and the first of the two bits, with the state of the jamming monitor.
    pub const JAMMING: usize = 22;
    pub const JAMMING_SHIFT: u32 = 2;

    // The values of `ANTENNA`, which MON-RF shares.
    pub const ANTENNA_OK: u8 = 2;
    pub const ANTENNA_SHORT: u8 = 3;
    pub const ANTENNA_OPEN: u8 = 4;
}

/// MON-RF, which has four bytes and then a block for each band. The offsets are within a block.
pub mod mon_rf {
    pub const BLOCK_LENGTH: usize = 24;

    pub const JAMMING: usize = 1;
    pub const ANTENNA: usize = 2;
}

/// SEC-SIG, the jamming and spoofing detectors of newer receivers. Its first byte is its version.
pub mod sec_sig {
    pub const V1_JAMMING: usize = 4;
    pub const V1_SPOOFING: usize = 8;
    pub const V2_FLAGS: usize = 1;
    pub const V2_SPOOFING_SHIFT: u32 = 3;
}
