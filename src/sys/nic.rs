//! Asks a network interface what it is and has, and switches on its stamps.

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::sys::socket::LinkAddr;
use socket2::{Domain, Socket, Type};

use crate::protocol::frame::MacAddress;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GFLAGS: u32 = 0x25;
const STRIPS_TAGS: u32 = 1 << 8;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETHTOOL_GET_TS_INFO: u32 = 0x41;

nix::ioctl_readwrite_bad!(ethtool, libc::SIOCETHTOOL, libc::ifreq);
nix::ioctl_readwrite_bad!(get_stamping, libc::SIOCGHWTSTAMP, libc::ifreq);
nix::ioctl_readwrite_bad!(set_stamping, libc::SIOCSHWTSTAMP, libc::ifreq);

type Ioctl = unsafe fn(i32, *mut libc::ifreq) -> nix::Result<i32>;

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

    /// `words` must be as long as the structure that `ioctl` takes.
    fn call(&self, ioctl: Ioctl, words: &mut [u32]) -> io::Result<()> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let mut name = [0; libc::IFNAMSIZ];
        name[..libc::IFNAMSIZ - 1]
            .iter_mut()
            .zip(self.name.bytes())
            .for_each(|(to, from)| *to = from as libc::c_char);
        let mut request = libc::ifreq {
            ifr_name: name,
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: words.as_mut_ptr().cast(),
            },
        };
        // SAFETY: the request points to `words`, which each caller sizes for its ioctl.
        unsafe { ioctl(socket.as_raw_fd(), &mut request) }?;
        Ok(())
    }

    fn ask<const WORDS: usize>(&self, command: u32) -> Option<[u32; WORDS]> {
        let mut words = [0; WORDS];
        words[0] = command;
        self.call(ethtool, &mut words).ok().map(|()| words)
    }

    pub fn driver(&self) -> Option<String> {
        let words = self.ask::<49>(ETHTOOL_GDRVINFO)?;
        Some(
            words[1..9]
                .iter()
                .flat_map(|word| word.to_ne_bytes())
                .take_while(|&byte| byte != 0)
                .map(char::from)
                .collect(),
        )
    }

    pub fn is_vlan(&self) -> bool {
        self.driver()
            .is_some_and(|driver| driver.starts_with("802.1Q"))
    }

    /// AF_XDP sockets on a bond would refuse the frames that a native program sees on its members.
    pub fn is_bond(&self) -> bool {
        self.driver().is_some_and(|driver| driver == "bonding")
    }

    /// Whether VLAN tags are taken off before XDP sees them.
    pub fn strips_tags(&self) -> bool {
        self.ask::<2>(ETHTOOL_GFLAGS)
            .is_some_and(|[_, flags]| flags & STRIPS_TAGS != 0)
    }

    pub fn receive_queues(&self) -> u32 {
        let counted = self
            .ask::<9>(ETHTOOL_GCHANNELS)
            .map(|[.., receive, _, _, combined]| receive + combined);
        let listed = || {
            let entries = std::fs::read_dir(format!("/sys/class/net/{}/queues", self.name)).ok()?;
            Some(
                entries
                    .flatten()
                    .filter(|entry| entry.file_name().to_string_lossy().starts_with("rx-"))
                    .count() as u32,
            )
        };
        counted.or_else(listed).unwrap_or(1).max(1)
    }

    fn link(&self) -> Option<LinkAddr> {
        let mut links = nix::ifaddrs::getifaddrs()
            .ok()?
            .filter_map(|entry| entry.address?.as_link_addr().copied());
        links.find(|link| link.ifindex() == self.index as usize)
    }

    /// Nothing if the interface is gone, or has no Ethernet header.
    pub fn mac(&self) -> Option<MacAddress> {
        self.link()
            .filter(|link| matches!(link.hatype(), libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK))?
            .addr()
    }

    /// A socket whose writes leave as whole frames.
    pub fn frame_socket(&self) -> Result<Socket> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)
            .context("sending frames needs CAP_NET_RAW; run as root")?;
        nix::sys::socket::bind(
            socket.as_raw_fd(),
            &self.link().context("the interface is gone")?,
        )?;
        Ok(socket)
    }

    /// The PTP clock that stamps this card's packets.
    pub fn clock_device(&self) -> Option<PathBuf> {
        let [_, abilities, clock, ..] = self.ask::<11>(ETHTOOL_GET_TS_INFO)?;
        (abilities & libc::SOF_TIMESTAMPING_RX_HARDWARE != 0 && clock as i32 >= 0)
            .then(|| format!("/dev/ptp{clock}").into())
    }

    /// Widens the card's settings to stamp every packet. Nothing that ptp4l asked for is taken away.
    pub fn stamp_all_packets(&self) -> io::Result<()> {
        let mut current = [0; 3];
        // Some drivers cannot say, and then there is nothing known to keep.
        let _ = self.call(get_stamping, &mut current);
        let [flags, transmit, filter] = current;
        let set = |filter| {
            self.call(
                set_stamping,
                &mut [flags, transmit.max(libc::HWTSTAMP_TX_ON), filter],
            )
        };
        set(libc::HWTSTAMP_FILTER_ALL).or_else(|error| match filter {
            libc::HWTSTAMP_FILTER_NONE => set(libc::HWTSTAMP_FILTER_NTP_ALL).map_err(|_| error),
            _ => Err(error),
        })
    }

    /// Whether the card says that its stamps are limited to other packets than ours.
    pub fn has_narrow_filter(&self) -> bool {
        let mut current = [0; 3];
        let wide = [libc::HWTSTAMP_FILTER_ALL, libc::HWTSTAMP_FILTER_NTP_ALL];
        self.call(get_stamping, &mut current).is_ok() && !wide.contains(&current[2])
    }
}
