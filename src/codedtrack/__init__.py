"""A Kalman tracker that answers by its deadline while its workers stall or die."""
