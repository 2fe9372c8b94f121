#pragma once

#include "gateway/lwdaq/simulator/setup.h"
