package org.apache.cassandra.net;

import java.util.List;

import org.apache.cassandra.exceptions.RequestFailure;
import org.apache.cassandra.exceptions.RequestFailureReason;
import org.apache.cassandra.gms.GossipDigestSyn;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.schema.Keyspaces;
import org.apache.cassandra.tcm.ClusterMetadataService;

/** What is particular to Cassandra 6.0. */
final class Release {
    static void addVectors(Vectors vectors) {
        vectors.addVerbs();
    }

    static void prepare() {
        ClusterMetadataService.empty(Keyspaces.NONE);
    }

    static GossipDigestSyn syn(String cluster, String partitioner) {
        return new GossipDigestSyn(cluster, partitioner, 0, List.of());
    }

    interface Callback extends RequestCallback<Object> {
        void failed(RequestFailureReason reason);

        default void onFailure(InetAddressAndPort from, RequestFailure failure) {
            failed(failure.reason);
        }
    }
}
