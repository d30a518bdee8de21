//! Asks a network interface what it is and has, by ioctl, and switches on its hardware
//! timestamping (the kernel's Documentation/networking/timestamping.rst, section 3).

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::sys::socket::LinkAddr;
use socket2::{Domain, Socket, Type};

use self::ethtool::{
    ethtool_channels, ethtool_cmd, ethtool_drvinfo, ethtool_ringparam, ethtool_ts_info,
    ethtool_value,
};
use crate::protocol::frame::MacAddress;

/// The structures and numbers of `linux/ethtool.h`.
#[allow(dead_code, non_camel_case_types, reason = "generated")]
mod ethtool {
    include!(concat!(env!("OUT_DIR"), "/ethtool.rs"));
}

nix::ioctl_readwrite_bad!(siocethtool, libc::SIOCETHTOOL, libc::ifreq);
nix::ioctl_readwrite_bad!(siocghwtstamp, libc::SIOCGHWTSTAMP, libc::ifreq);
nix::ioctl_readwrite_bad!(siocshwtstamp, libc::SIOCSHWTSTAMP, libc::ifreq);

type Ioctl = unsafe fn(i32, *mut libc::ifreq) -> nix::Result<i32>;

/// The receive filters that let NTP's own packets be timestamped.
pub const NTP_FILTERS: [u32; 2] = [libc::HWTSTAMP_FILTER_ALL, libc::HWTSTAMP_FILTER_NTP_ALL];
/// Those for PTP's event messages over UDP. The first also leaves PTP over Ethernet to ptp4l.
pub const PTP_FILTERS: [u32; 2] = [
    libc::HWTSTAMP_FILTER_PTP_V2_EVENT,
    libc::HWTSTAMP_FILTER_PTP_V2_L4_EVENT,
];

/// A number for each direction: of queues, or of the descriptors in a queue's ring.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RxTx {
    pub receive: u32,
    pub transmit: u32,
}

/// A NIC's hardware timestamping settings, as in `struct hwtstamp_config`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TimestampConfig {
    pub flags: u32,
    pub tx_type: u32,
    pub rx_filter: u32,
}

#[derive(Clone, Debug)]
pub struct Nic {
    pub name: String,
    pub index: u32,
}

impl Nic {
    pub fn find(name: &str) -> Result<Self> {
        let index = nix::net::if_::if_nametoindex(name).ok();
        let index =
            index.with_context(|| format!("there is no interface {name}; `ip link` lists them"))?;
        Ok(Self {
            name: name.into(),
            index,
        })
    }

    /// Makes an interface ioctl whose argument is `argument`, and gives what the kernel left in it.
    /// Each caller passes the structure that its ioctl, or its ethtool command, is defined to take.
    fn call<T>(&self, ioctl: Ioctl, mut argument: T) -> io::Result<T> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let mut name = [0; libc::IFNAMSIZ];
        for (to, from) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        let mut request = libc::ifreq {
            ifr_name: name,
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: (&raw mut argument).cast(),
            },
        };
        // SAFETY: the request points to `argument`, which is the structure that this ioctl takes.
        unsafe { ioctl(socket.as_raw_fd(), &mut request) }?;
        Ok(argument)
    }

    pub fn driver(&self) -> Option<String> {
        let request = ethtool_drvinfo {
            cmd: ethtool::ETHTOOL_GDRVINFO,
            ..Default::default()
        };
        let name = self.call(siocethtool, request).ok()?.driver;
        let letters = name.iter().take_while(|&&letter| letter != 0);
        Some(letters.map(|&letter| char::from(letter as u8)).collect())
    }

    /// Whether the NIC takes 802.1Q tags off before XDP sees the frame (`ethtool -K rxvlan`).
    pub fn strips_vlan_tags(&self) -> bool {
        let request = ethtool_value {
            cmd: ethtool::ETHTOOL_GFLAGS,
            data: 0,
        };
        self.call(siocethtool, request)
            .is_ok_and(|flags| flags.data & ethtool::ETH_FLAG_RXVLAN != 0)
    }

    /// The queues as `ethtool -l` shows them, which can include some that the stack cannot use.
    pub fn channels(&self) -> Option<RxTx> {
        let request = ethtool_channels {
            cmd: ethtool::ETHTOOL_GCHANNELS,
            ..Default::default()
        };
        let channels = self.call(siocethtool, request).ok()?;
        Some(RxTx {
            receive: channels.rx_count.saturating_add(channels.combined_count),
            transmit: channels.tx_count.saturating_add(channels.combined_count),
        })
    }

    /// The descriptors in each of the driver's rings, as `ethtool -g` shows them.
    pub fn ring_sizes(&self) -> Option<RxTx> {
        let request = ethtool_ringparam {
            cmd: ethtool::ETHTOOL_GRINGPARAM,
            ..Default::default()
        };
        let rings = self.call(siocethtool, request).ok()?;
        let sizes = RxTx {
            receive: rings.rx_pending,
            transmit: rings.tx_pending,
        };
        (sizes.receive > 0 && sizes.transmit > 0).then_some(sizes)
    }

    /// The link's speed in Mb/s; nothing while it is down, or if the driver does not know.
    pub fn megabits_per_second(&self) -> Option<u32> {
        let request = ethtool_cmd {
            cmd: ethtool::ETHTOOL_GSET,
            ..Default::default()
        };
        let link = self.call(siocethtool, request).ok()?;
        let speed = u32::from(link.speed_hi) << 16 | u32::from(link.speed);
        // Drivers spell SPEED_UNKNOWN in 16 or in 32 bits.
        let is_unknown = [0, u32::from(u16::MAX), u32::MAX].contains(&speed);
        (!is_unknown).then_some(speed)
    }

    fn link(&self) -> Option<LinkAddr> {
        let mut links = nix::ifaddrs::getifaddrs()
            .ok()?
            .filter_map(|entry| entry.address?.as_link_addr().copied());
        links.find(|link| link.ifindex() == self.index as usize)
    }

    /// A socket whose writes leave as whole frames.
    pub fn frame_socket(&self) -> Result<Socket> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)
            .context("sending frames needs CAP_NET_RAW; run as root")?;
        let link = self.link().context("the interface is gone")?;
        nix::sys::socket::bind(socket.as_raw_fd(), &link)?;
        Ok(socket)
    }

    /// The MAC address; nothing if the interface is gone, or has no Ethernet header.
    pub fn mac(&self) -> Option<MacAddress> {
        self.link()
            .filter(|link| matches!(link.hatype(), libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK))?
            .addr()
    }

    fn timestamping_info(&self) -> Option<ethtool_ts_info> {
        let request = ethtool_ts_info {
            cmd: ethtool::ETHTOOL_GET_TS_INFO,
            ..Default::default()
        };
        self.call(siocethtool, request).ok()
    }

    /// The filter for PTP event messages over UDP, if the NIC has one and cannot timestamp NTP.
    pub fn ptp_only_filter(&self) -> Option<u32> {
        let filters = self.timestamping_info()?.rx_filters;
        let is_offered = |filter: &u32| filters & (1 << filter) != 0;
        let has_ntp_filter = NTP_FILTERS.iter().any(is_offered);
        PTP_FILTERS
            .into_iter()
            .find(is_offered)
            .filter(|_| !has_ntp_filter)
    }

    /// The PTP hardware clock that timestamps this NIC's packets.
    pub fn clock_device(&self) -> Option<PathBuf> {
        let info = self.timestamping_info()?;
        let has_timestamps = info.so_timestamping & libc::SOF_TIMESTAMPING_RX_HARDWARE != 0;
        (has_timestamps && info.phc_index >= 0)
            .then(|| format!("/dev/ptp{}", info.phc_index).into())
    }

    /// The present timestamping settings. Some drivers cannot say.
    pub fn timestamp_config(&self) -> Option<TimestampConfig> {
        self.exchange_config(siocghwtstamp, TimestampConfig::default())
            .ok()
    }

    /// Some drivers reset the NIC for this, even if nothing changes.
    pub fn set_timestamp_config(&self, config: TimestampConfig) -> io::Result<()> {
        self.exchange_config(siocshwtstamp, config).map(drop)
    }

    fn exchange_config(
        &self,
        ioctl: Ioctl,
        config: TimestampConfig,
    ) -> io::Result<TimestampConfig> {
        let request = libc::hwtstamp_config {
            flags: config.flags as i32,
            tx_type: config.tx_type as i32,
            rx_filter: config.rx_filter as i32,
        };
        let answer = self.call(ioctl, request)?;
        Ok(TimestampConfig {
            flags: answer.flags as u32,
            tx_type: answer.tx_type as u32,
            rx_filter: answer.rx_filter as u32,
        })
    }
}
