"""An invented leap-seconds.list, so that the cases depend neither on the date nor on tzdata."""

import hashlib

NTP_TO_UNIX = 2_208_988_800
TAI_OFFSET = 37
# 2017-01-01, and 2027-07-01 for the invented leap second.
LAST_LEAP, NEXT_LEAP = 1_483_228_800, 1_814_400_000
DAY = 86_400
ORDINARY_DAY = NEXT_LEAP - 100 * DAY


def text():
    updated, expires, last, coming = (
        unix + NTP_TO_UNIX for unix in (LAST_LEAP, NEXT_LEAP + 180 * DAY, LAST_LEAP, NEXT_LEAP)
    )
    digest = hashlib.sha1(f"{updated}{expires}{last}{TAI_OFFSET}{coming}{TAI_OFFSET + 1}".encode()).digest()
    return f"#$ {updated}\n#@ {expires}\n{last} {TAI_OFFSET}\n{coming} {TAI_OFFSET + 1}\n#h {digest.hex(' ', 4)}\n"
