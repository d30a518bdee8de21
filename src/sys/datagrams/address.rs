//! Socket addresses in the kernel's form.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};

use libc::{in_addr, in6_addr, sa_family_t, sockaddr_in, sockaddr_in6};

/// The `msg_name` of a datagram. It starts zeroed, so all of its bytes are always initialised.
#[repr(C)]
pub union RawAddress {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

impl RawAddress {
    pub fn get(&self) -> SocketAddr {
        // SAFETY: the bytes are initialised, and any bytes are a valid `sockaddr_in`.
        let v4 = unsafe { &self.v4 };
        // The family is the first field of both forms.
        if i32::from(v4.sin_family) != libc::AF_INET6 {
            return (from_in_addr(v4.sin_addr), u16::from_be(v4.sin_port)).into();
        }
        // SAFETY: the bytes are initialised, and any bytes are a valid `sockaddr_in6`.
        let v6 = unsafe { &self.v6 };
        let port = u16::from_be(v6.sin6_port);
        SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), port, 0, v6.sin6_scope_id).into()
    }

    /// Stores `address`, and returns the `msg_namelen` that goes with it.
    pub fn set(&mut self, address: SocketAddr) -> usize {
        match address {
            SocketAddr::V4(address) => {
                self.v4 = sockaddr_in {
                    sin_family: libc::AF_INET as sa_family_t,
                    sin_port: address.port().to_be(),
                    sin_addr: to_in_addr(*address.ip()),
                    sin_zero: [0; 8],
                };
                size_of::<sockaddr_in>()
            }
            SocketAddr::V6(address) => {
                self.v6 = sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as sa_family_t,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: in6_addr {
                        s6_addr: address.ip().octets(),
                    },
                    sin6_scope_id: address.scope_id(),
                };
                size_of::<sockaddr_in6>()
            }
        }
    }
}

pub fn from_in_addr(address: in_addr) -> Ipv4Addr {
    Ipv4Addr::from_bits(u32::from_be(address.s_addr))
}

pub fn to_in_addr(address: Ipv4Addr) -> in_addr {
    in_addr {
        s_addr: address.to_bits().to_be(),
    }
}
