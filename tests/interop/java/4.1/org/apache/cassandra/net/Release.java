package org.apache.cassandra.net;

import java.io.IOException;
import java.util.List;

import io.netty.buffer.ByteBufAllocator;
import org.apache.cassandra.exceptions.RequestFailureReason;
import org.apache.cassandra.gms.GossipDigestSyn;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.net.HandshakeProtocol.Accept;
import org.apache.cassandra.net.HandshakeProtocol.ConfirmOutboundPre40;
import org.apache.cassandra.net.HandshakeProtocol.Initiate;
import org.apache.cassandra.net.OutboundConnectionSettings.Framing;

/** What is particular to Cassandra 4.1, the last to speak versions 10 and 11. */
final class Release {
    static void addVectors(Vectors vectors) throws IOException {
        AcceptVersions range = new AcceptVersions(10, 12);
        vectors.put("initiate", new Initiate(11, range, ConnectionType.SMALL_MESSAGES, Framing.LZ4, vectors.v4).encode());
        vectors.put("accept", Accept.respondPre40(12, ByteBufAllocator.DEFAULT));
        vectors.put("confirm", new ConfirmOutboundPre40(12, vectors.v4).encode());
        vectors.addFrames("lz4", FrameEncoderLegacyLZ4.instance);
        vectors.addEnvelopes(10);
        vectors.addEnvelopes(11);
    }

    static void prepare() {}

    static GossipDigestSyn syn(String cluster, String partitioner) {
        return new GossipDigestSyn(cluster, partitioner, List.of());
    }

    interface Callback extends RequestCallback<Object> {
        void failed(RequestFailureReason reason);

        default void onFailure(InetAddressAndPort from, RequestFailureReason failure) {
            failed(failure);
        }
    }
}
